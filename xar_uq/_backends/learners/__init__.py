"""The built-in backends, which learn σ or the centre, and the optimisers that they share."""
