"""Distributions, scores and resampling, on plain arrays."""
