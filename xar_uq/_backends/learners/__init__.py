"""The built-in backends, and the optimisers that they share."""
