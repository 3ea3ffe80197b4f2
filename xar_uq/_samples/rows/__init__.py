"""The passes over training data: survey it, then collect each group's rows."""
