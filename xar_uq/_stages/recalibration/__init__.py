"""Recalibration by level: let probabilities depend on the value, and not only on the error.

`regression` fits it, `stage` cross-validates it, and `tables` applies it to a forecast.
"""
