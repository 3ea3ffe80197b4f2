"""The two passes over training data: survey its values, then collect each group's rows."""
