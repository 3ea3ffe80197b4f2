"""Checks on scalar arguments."""

import math
import numbers

import numpy as np


def whole_number(name: str, value: object, least: int) -> int:
    """Return an integer argument, or say what is wrong with it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def true_or_false(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def positive_number(name: str, value: object) -> float:
    """Return a finite, positive argument, or say what is wrong with it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def checked_beta(beta: object) -> float | None:
    """Return the weight of accuracy against reliability, or None for the automatic one."""
    if beta is None:
        return None
    if not isinstance(beta, numbers.Real) or not 0 <= float(beta) <= 1:
        raise ValueError(f"beta must be None or lie between 0 and 1 (CRPS alone), not {beta!r}.")
    return float(beta)
