"""Tests of whether a point's inputs lie where there were training data, which is their support."""
