"""Sums that decay with time, and the step of a record."""
