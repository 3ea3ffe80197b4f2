"""A forecast that is a blend of competing models."""
