"""Put each input on a scale that is free of its units and suits a smooth learner."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

LEVELS = (np.arange(64) + 0.5) / 64  # of the quantiles from which a scaling is chosen
_WARP_GAIN = 0.15  # log-likelihood per row that a warp must gain over a straight line
_REACH = 6.0  # scaled inputs are held within this many standard deviations
_TAIL_FROM = 3.0  # and a long tail is compressed from this many


@dataclass(frozen=True)
class Input:
    """One input of σ.

    Attributes
    ----------
    name : str
    period : float or None
        Set for a periodic input.
    categories : tuple of str or None
        Set for a categorical input.
    units : str or None
    """

    name: str
    period: float | None = None
    categories: tuple[str, ...] | None = None
    units: str | None = None

    @property
    def kind(self) -> Literal["number", "periodic", "category"]:
        """``"number"``, ``"periodic"`` or ``"category"``."""
        if self.categories is not None:
            return "category"
        return "number" if self.period is None else "periodic"

    @property
    def width(self) -> int:
        """How many columns of the feature matrix this input fills."""
        if self.categories is not None:
            return len(self.categories)
        return 1 if self.period is None else 2


class Range(NamedTuple):
    """The ends of some values."""

    low: float
    high: float


@dataclass(frozen=True)
class Scaling:
    """x → (asinh((x − origin)/knee) − centre)/spread, held within the training range.

    A knee of zero leaves out the asinh. The warp is chosen only for inputs so skewed or
    long-tailed that a straight line would crowd most rows into one spot.

    Where values recur far beyond the rest, the excess e over three standard deviations becomes
    tail·log(1 + e/tail). That keeps them apart, yet within reach. A tail of zero leaves it out.
    """

    origin: Annotated[float, Saved("origin")] = 0.0
    knee: Annotated[float, Saved("knee")] = 0.0
    centre: Annotated[float, Saved("centre")] = 0.0
    spread: Annotated[float, Saved("spread")] = 1.0
    low: Annotated[float, Saved("low")] = 0.0
    high: Annotated[float, Saved("high")] = 0.0
    tail: Annotated[float, Saved("tail")] = 0.0

    @classmethod
    def of(cls, quantiles: Array, recurring: Range, whole: Range) -> Self:
        """Choose from the quantiles at `LEVELS`, and the ends without and with wild values."""
        if whole.high - whole.low <= 1e-13 * max(map(abs, whole)):
            return cls(origin=whole.low)
        if quantiles[0] == quantiles[-1]:
            quantiles = np.append(quantiles, recurring if recurring.low < recurring.high else whole)
        origin, knee = _choose_warp(quantiles)
        warped = _warp(np.concatenate([quantiles, recurring, whole]), origin, knee)
        bulk, recurring_ends, whole_ends = warped[:-4], warped[-4:-2], warped[-2:]
        centre = float(bulk.sum()) / bulk.size
        warped -= centre  # and with it those three views
        spread = math.sqrt(bulk @ bulk / bulk.size)
        lowest, highest = recurring_ends / spread
        tail = _tail_that_fits(float(max(-lowest, highest)))
        low, high = _compressed(whole_ends / spread, tail).tolist()
        return cls(origin, knee, centre, spread, max(low, -_REACH), min(high, _REACH), tail)

    def unclipped(self, values: Array) -> Array:
        scaled = _warp(values, self.origin, self.knee)
        scaled -= self.centre
        scaled *= 1 / self.spread
        return scaled

    def inverse(self, scaled: Array) -> Array:
        warped = scaled * self.spread + self.centre
        return self.origin + (self.knee * np.sinh(warped) if self.knee else warped)

    def restored(self, scaled: Array) -> Array:
        """Undo a call, for values that are first brought within the training range."""
        scaled = scaled.clip(self.low, self.high)
        if self.tail:
            excess = np.maximum(np.abs(scaled) - _TAIL_FROM, 0)
            scaled = scaled + np.sign(scaled) * (self.tail * np.expm1(excess / self.tail) - excess)
        return self.inverse(scaled)

    def __call__(self, values: Array) -> Array:
        scaled = _compressed(self.unclipped(values), self.tail)
        return np.minimum(np.maximum(scaled, self.low, out=scaled), self.high, out=scaled)


def _tail_that_fits(farthest: float) -> float:
    """The gentlest compression that brings a standardised value within reach.

    It solves 3 + tail·log(1 + (farthest − 3)/tail) = 6 by fixed-point iteration.
    """
    if farthest <= _REACH:
        return 0.0
    tail = 1e-3
    for _ in range(30):  # rises towards the solution, so every step fits
        tail = (_REACH - _TAIL_FROM) / math.log1p((farthest - _TAIL_FROM) / tail)
    return tail


def _compressed(scaled: Array, tail: float) -> Array:
    """Compress the long tails, in place."""
    if tail:
        far = np.abs(scaled) > _TAIL_FROM
        excess = np.abs(scaled[far]) - _TAIL_FROM
        scaled[far] = np.copysign(_TAIL_FROM + tail * np.log1p(excess / tail), scaled[far])
    return scaled


def _warp(values: Array, origin: float, knee: float) -> Array:
    shifted: Array = np.subtract(values, origin, dtype=np.float64)
    return np.arcsinh(shifted / knee) if knee else shifted


def _choose_warp(quantiles: Array) -> tuple[float, float]:
    """The origin and knee under which the quantiles look most Gaussian.

    Nine are tried: the origin at either end or the median, and three knees for each. As in a
    Box–Cox fit, y = asinh(r) with r = (x − origin)/knee has the log-likelihood per row
    −log std(y) + mean(log dy/dx), where dy/dx = 1/(knee·√(1 + r²)). A line has −log std(x).
    """
    first, lower, median, upper, last = quantiles[[0, 16, 32, 47, -1]].tolist()
    balanced = 0.5 * (last - median) < median - first < 2 * (last - median)
    if balanced and last - first < 5 * (upper - lower):
        return median, 0.0
    # A knee no finer than the gap to a nearby quantile keeps tied values from posing as a peak.
    origins = np.repeat([first, median, last], 3)
    distances = np.abs(quantiles - origins[:, None])
    distances = np.sort(np.where(distances > 0, distances, last - first), axis=1)
    # Each origin's knees are the distances that hold a tenth, a quarter and half of the rows.
    knees = distances[np.arange(9), [6, 16, 32] * 3]
    ratios = (quantiles - origins[:, None]) / knees[:, None]
    stretch = np.log(knees) + np.log1p(ratios**2).mean(axis=1) / 2
    gains = np.log((quantiles - median).std() / np.arcsinh(ratios).std(axis=1)) - stretch
    best = int(gains.round(6).argmax())  # rounded, so that the units cannot break a tie
    return (float(origins[best]), float(knees[best])) if gains[best] > _WARP_GAIN else (median, 0.0)
