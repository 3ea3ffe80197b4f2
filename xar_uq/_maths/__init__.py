"""Distributions, scores, regressions and resampling, on plain NumPy arrays."""
