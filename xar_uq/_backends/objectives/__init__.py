"""The costs that a backend minimises to learn σ or the centre, with and without censoring."""
