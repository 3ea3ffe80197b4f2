"""Scores, objectives, folds and distributions, on plain arrays."""
