"""Utilities that every other part of the library may use, and that know nothing of forecasts.

They are array helpers, argument checks, exceptions, threads, the progress bar, the declaration of
saved fields, and the compiled inner loops.
"""
