"""Where there were training data."""
