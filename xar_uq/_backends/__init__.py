"""Backends: the interchangeable regressions that learn log σ, or the centre, from the inputs.

A backend minimises the objective that it is given. Nothing here knows xarray.
"""
