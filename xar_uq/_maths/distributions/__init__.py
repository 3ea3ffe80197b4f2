"""Forecast distributions, for quantities that may be bounded, stepped, transformed or circular."""
