"""Correct forecasts by recent errors, as models of file formats 2 and 3 do.

`stage` is the entrance for format 2, which has its own arithmetic in the other modules here.
Format 3 differs little from a new fit, and needs only `format_3`.
"""
