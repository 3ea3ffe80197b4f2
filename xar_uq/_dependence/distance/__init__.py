"""Correlation by distance: a Matérn kernel, its estimation, and drawing from it at any place."""
