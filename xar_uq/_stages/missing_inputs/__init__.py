"""Forecasts for rows that lack some inputs, by averaging over the values that those may have had.

`mixture` models the inputs' joint distribution, `imputation` fills in values from it, `beyond`
extends that outside the training range, and `stage` averages the forecasts.
"""
