"""Combine competing forecasts by regression on whichever of them are present."""
