"""Blocks and folds of time, and random numbers that no chunking changes."""
