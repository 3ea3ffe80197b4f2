"""Exponentially weighted sums over time, and the time step of a record."""
