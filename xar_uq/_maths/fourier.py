"""Evaluate a linear trend plus a Fourier series, which is how the spline backend predicts.

The series is the real part of the polynomial Σ (aₖ − i bₖ) wᵏ in w = exp(i · angle). Horner's rule
then needs one sine and one cosine per row, however many terms there are.
"""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.compiled import library


class Line(NamedTuple):
    """The function x → intercept + slope · x."""

    intercept: float
    slope: float


def add_series(
    sums: Array, values: Array, trend: Line, angle: Line, of_cosines: Array, of_sines: Array
) -> None:
    """Add trend(x) + Σ aₖ cos(k · angle(x)) + bₖ sin(k · angle(x)), from k = 1, to the sums.

    The series is summed in single precision, which is many times faster.

    Parameters
    ----------
    sums : (row,)
        Float64. Changed in place.
    values : (row,)
        Each row's x, as float64.
    trend
        The linear part of the curve.
    angle
        Turns x into radians. Every row's angle must lie from 0 to 2π.
    of_cosines, of_sines : (term,)
        The coefficients aₖ and bₖ.
    """
    coefficient_pairs = np.column_stack([of_cosines, of_sines]).astype(np.float32)
    if library.is_available():
        library.call(
            "add_series",
            values=np.require(values, np.float64, ["C", "A"]),
            n=values.size,
            intercept=trend.intercept,
            slope=trend.slope,
            first_angle=angle.intercept,
            angle_slope=angle.slope,
            pairs=coefficient_pairs,
            terms=len(coefficient_pairs),
            sums=sums,
        )
        return

    # Without the compiled loop, NumPy takes the same steps.
    angles = (angle.intercept + angle.slope * values).astype(np.float32)
    cosine = np.cos(angles)
    sine = np.sin(angles)
    real, imaginary = np.zeros((2, values.size), np.float32)
    for a, b in coefficient_pairs[::-1]:
        real = real + a
        imaginary = imaginary - b
        # One complex multiplication, by exp(i · angle).
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
    sums += trend.intercept + trend.slope * values + real
