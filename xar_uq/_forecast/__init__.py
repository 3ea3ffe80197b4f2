"""Evaluate a fitted model at a Dataset's points."""
