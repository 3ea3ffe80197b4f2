"""How errors move together: a Gaussian copula, learned from a fitted model's held-out errors.

The copula joins the forecasts of single points into scenarios, without changing any point's
distribution. Start with ``copula``, which learns a ``field`` of normal ``scores``. A field has a
correlation ``in_time``, one ``across`` series, and perhaps one by ``distance``.
"""
