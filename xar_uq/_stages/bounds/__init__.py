"""Bounds on the observations: those that they reach, and those that they do not."""
