"""The distribution of the standardised errors, and how it varies."""
