"""Evaluate a fitted model at a Dataset's points: its parameters, distributions and draws."""
