"""Describe an input, and put a numeric one on a scale that suits a smooth regression.

An input is a variable on which σ or the centre may depend. Before a backend (a regression method)
sees a numeric input x, it goes through four steps, which also free it of its units:

1. If x is very skewed or long-tailed, it is *warped* to asinh((x − origin) / knee). That is the
   inverse hyperbolic sine transformation (Burbidge, Magee and Robb, 1988). It is linear within a
   knee of the origin and logarithmic beyond, and is chosen by likelihood, as a Box–Cox power is.
2. It is standardised.
3. If more than a few outliers lie beyond six standard deviations, the tails are compressed to fit
within six.
4. It is clipped to its training range, and to ±6.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

QUANTILE_LEVELS = (np.arange(64) + 0.5) / 64  # of the quantiles by which a scaling is chosen
_WARP_GAIN = 0.15  # the log-likelihood per row that a warp must gain over a straight line
_SCALED_LIMIT = 6.0  # scaled inputs are held within this many standard deviations
_TAIL_START = 3.0  # a long tail is compressed from this many standard deviations


@dataclass(frozen=True)
class Input:
    """The description of one input: a variable on which σ or the centre may depend.

    Attributes
    ----------
    name : str
        The variable's name in the user's data.
    period : float or None
        For a periodic input, the length of one cycle in its units, such as 24 for the hour.
    categories : tuple of str or None
        For a categorical input, its labels. A value's integer code is its index among them.
    units : str or None
        The units that the variable had in training, if it declared any.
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
        """How many columns of the design matrix this input fills."""
        if self.categories is not None:
            return len(self.categories)
        return 1 if self.period is None else 2  # a cosine and a sine


class Range(NamedTuple):
    """The least and the greatest of some values."""

    low: float
    high: float


@dataclass(frozen=True)
class Scaling:
    """The map from one numeric input to the scale that backends see. Call it to apply it.

    Its first steps are x → (asinh((x − origin) / knee) − centre) / spread. Values are arrays of
    one or more dimensions.

    Attributes
    ----------
    origin, knee
        The warp, in the input's units. A knee of zero leaves just x − origin. A warp is chosen only
        for an input so skewed or long-tailed that a straight line would crowd most rows together.
    centre, spread
        The mean and the standard deviation of the warped quantiles.
    low, high
        The scaled training range, to which results are clipped.
    tail
        The excess e over three standard deviations becomes tail · log(1 + e / tail). That keeps
        recurring extremes apart, yet within six. A tail of zero leaves this step out.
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
        """Choose the scaling for an input's training values. A constant input is scaled to zero.

        Parameters
        ----------
        quantiles : (64,)
            The values' quantiles at `QUANTILE_LEVELS`, in the input's units.
        recurring
            The values' range without the few outermost, which may be outliers.
        whole
            The range of all the values.
        """
        if whole.high - whole.low <= 1e-13 * max(map(abs, whole)):
            return cls(origin=whole.low)
        if quantiles[0] == quantiles[-1]:  # nearly constant, so only the ends can give a spread
            ends = recurring if recurring.low < recurring.high else whole
            quantiles = np.append(quantiles, ends)

        origin, knee = _choose_warp(quantiles)
        warped = _warp(np.concatenate([quantiles, recurring, whole]), origin, knee)
        centre = float(warped[: quantiles.size].sum()) / quantiles.size
        warped -= centre
        deviations, recurring_ends, whole_ends = np.split(warped, [-4, -2])
        spread = math.sqrt(deviations @ deviations / deviations.size)

        lowest, highest = recurring_ends / spread
        tail = _tail_that_fits(float(max(-lowest, highest)))
        low, high = _compress_tails(whole_ends / spread, tail).tolist()
        low, high = max(low, -_SCALED_LIMIT), min(high, _SCALED_LIMIT)
        return cls(origin, knee, centre, spread, low, high, tail)

    def unclipped(self, values: Array) -> Array:
        """Warp and standardise values in the input's units, without compressing or clipping."""
        scaled = _warp(values, self.origin, self.knee)
        scaled -= self.centre
        scaled *= 1 / self.spread
        return scaled

    def inverse(self, scaled: Array) -> Array:
        """Undo `unclipped`, giving values in the input's units."""
        warped = scaled * self.spread + self.centre
        return self.origin + (self.knee * np.sinh(warped) if self.knee else warped)

    def restored(self, scaled: Array) -> Array:
        """Undo the whole scaling, for values that are first clipped to the training range."""
        scaled = scaled.clip(self.low, self.high)
        if self.tail:
            compressed_excess = np.maximum(np.abs(scaled) - _TAIL_START, 0)
            excess = self.tail * np.expm1(compressed_excess / self.tail)
            scaled = scaled + np.sign(scaled) * (excess - compressed_excess)
        return self.inverse(scaled)

    def __call__(self, values: Array) -> Array:
        scaled = _compress_tails(self.unclipped(values), self.tail)
        np.maximum(scaled, self.low, out=scaled)
        return np.minimum(scaled, self.high, out=scaled)


def _tail_that_fits(farthest: float) -> float:
    """Find the gentlest compression that brings ``farthest`` standard deviations within six.

    It solves 3 + tail · log(1 + (farthest − 3) / tail) = 6 by fixed-point iteration, and is zero if
    no compression is needed.
    """
    if farthest <= _SCALED_LIMIT:
        return 0.0
    tail = 1e-3
    for _ in range(30):  # the iterates rise toward the solution, so each of them fits
        tail = (_SCALED_LIMIT - _TAIL_START) / math.log1p((farthest - _TAIL_START) / tail)
    return tail


def _compress_tails(scaled: Array, tail: float) -> Array:
    """Compress standardised values (of any shape) beyond ±3 logarithmically, in place."""
    if tail:
        is_far = np.abs(scaled) > _TAIL_START
        excess = np.abs(scaled[is_far]) - _TAIL_START
        compressed = _TAIL_START + tail * np.log1p(excess / tail)
        scaled[is_far] = np.copysign(compressed, scaled[is_far])
    return scaled


def _warp(values: Array, origin: float, knee: float) -> Array:
    """Return new float64 values asinh((x − origin) / knee), or x − origin if the knee is 0."""
    shifted: Array = np.subtract(values, origin, dtype=np.float64)
    return np.arcsinh(shifted / knee) if knee else shifted


def _choose_warp(quantiles: Array) -> tuple[float, float]:
    """Find the origin and knee under which an input's (64,) quantiles look most Gaussian.

    Nine are tried: the origin at either end or the median, and three knees for each. As in a
    Box–Cox fit, y = asinh(r) with r = (x − origin)/knee has the log-likelihood per row
    −log std(y) + mean(log dy/dx), where dy/dx = 1/(knee·√(1 + r²)). A line has −log std(x). Unless
    a warp clearly beats the line, the result is the median and a knee of zero.
    """
    first, lower_quartile, median, upper_quartile, last = quantiles[[0, 16, 32, 47, -1]].tolist()
    is_symmetric = 0.5 * (last - median) < median - first < 2 * (last - median)
    is_short_tailed = last - first < 5 * (upper_quartile - lower_quartile)
    if is_symmetric and is_short_tailed:
        return median, 0.0

    origins = np.repeat([first, median, last], 3)
    offsets = quantiles - origins[:, None]  # (candidate, quantile)
    distances = np.abs(offsets)
    # A knee no finer than the gap to a nearby quantile keeps repeated values from posing as a peak.
    distances = np.sort(np.where(distances > 0, distances, last - first), axis=1)
    # Each origin's knees are the distances that hold a tenth, a quarter and half of the rows.
    knees = distances[np.arange(9), np.tile([6, 16, 32], 3)]

    ratios = offsets / knees[:, None]
    mean_log_dx_dy = np.log(knees) + np.log1p(ratios**2).mean(axis=1) / 2
    narrowing = (quantiles - median).std() / np.arcsinh(ratios).std(axis=1)
    gains = np.log(narrowing) - mean_log_dx_dy
    best = int(gains.round(6).argmax())  # rounded, so that the units cannot break a tie
    if gains[best] > _WARP_GAIN:
        return float(origins[best]), float(knees[best])
    return median, 0.0
