"""Forecasts for rows that lack some inputs."""
