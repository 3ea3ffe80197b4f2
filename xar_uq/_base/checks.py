"""Check the scalar arguments of public functions.

Each check returns the value as a plain Python type, or raises a ValueError that gives the
argument's ``name``, the expectation and the value.
"""

import math
import numbers

import numpy as np


def whole_number(name: str, value: object, least: int) -> int:
    """Require an integer of at least ``least``. True and False do not count as integers."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def true_or_false(name: str, value: object) -> bool:
    """Require a Python or NumPy boolean, since any other value would pass for one unnoticed."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def positive_number(name: str, value: object) -> float:
    """Require a finite real number above zero."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def checked_beta(beta: object) -> float | None:
    """Require β to lie from 0 to 1, or to be None, which leaves it to the fit.

    β weighs the CRPS against the reliability score in the cost that a fit minimises.
    """
    if beta is None:
        return None
    if not isinstance(beta, numbers.Real) or not 0 <= float(beta) <= 1:
        raise ValueError(f"beta must be None or lie between 0 and 1 (CRPS alone), not {beta!r}.")
    return float(beta)
