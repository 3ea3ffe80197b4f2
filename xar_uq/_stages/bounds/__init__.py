"""Bounds on the observed quantity.

A bound that observations reach, such as zero for rain, is handled by `censoring`, and its
probability is corrected by `recalibration` and `probit_correction`. A bound that they never reach
is handled by `truncation`.
"""
