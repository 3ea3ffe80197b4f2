"""Labelled data to samples, by steps that are replayed at prediction."""
