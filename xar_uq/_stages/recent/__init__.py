"""Correct each forecast's centre and σ by the errors that were known when it was issued.

Start with ``stage``, which joins the three steps: ``screening``, ``local_level``, and regressions
on ``predictors``. All three read the exponentially weighted sums of ``memory``.
"""
