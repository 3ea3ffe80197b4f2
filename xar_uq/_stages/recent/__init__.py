"""Forecasts that learn from recent errors."""
