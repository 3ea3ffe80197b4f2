"""Match arrays by label, tell groups apart, and find the clock."""
