"""Evaluate a trend plus a Fourier series, by Horner's rule in exp(i·angle)."""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.compiled import library


class Line(NamedTuple):
    """intercept + slope·x."""

    intercept: float
    slope: float


def add_series(
    sums: Array, values: Array, trend: Line, angle: Line, of_cosines: Array, of_sines: Array
) -> None:
    """Add trend(x) + Σ a·cos(k·angle(x)) + b·sin(k·angle(x)), from k = 1, to the sums.

    The series is summed in single precision, which is many times faster.

    Parameters
    ----------
    sums, values : (row,)
        Float64. The angle of every value x must lie from 0 to 2π.
    of_cosines, of_sines : (term,)
        The coefficients a and b.
    """
    pairs = np.column_stack([of_cosines, of_sines]).astype(np.float32)
    if library.is_available():
        library.call(
            "add_series",
            values=np.require(values, np.float64, ["C", "A"]),
            n=values.size,
            intercept=trend.intercept,
            slope=trend.slope,
            first_angle=angle.intercept,
            angle_slope=angle.slope,
            pairs=pairs,
            terms=len(pairs),
            sums=sums,
        )
        return
    angles = (angle.intercept + angle.slope * values).astype(np.float32)
    cosine, sine = np.cos(angles), np.sin(angles)
    real, imaginary = np.zeros((2, values.size), np.float32)
    for a, b in pairs[::-1]:
        real, imaginary = real + a, imaginary - b
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
    sums += trend.intercept + trend.slope * values + real
