"""A monotone distribution regression, in a linear pool with the climatology.

With u the normal score of a value y under a row's forecast so far, its new cdf is

    F*(y) = (1 − W) Φ(a(u) + b(y)) + H(y).

a, b and H are increasing and piecewise linear, and H ends at W, so F* is a distribution. a reshapes
the errors, b knows where the quantity saturates, and H holds the onsets that reach a level whatever
the forecast was. The log score of the event "y or less" is minimised at many thresholds, each
divided by a power of its entropy, so that rare events count nearly as much as common ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.distribution import score_between
from xar_uq._maths.distributions.shapes import normal_density

_KNOTS = np.array([-4.0, -2.5, -1.5, -0.6, 0.6, 1.5, 2.5, 4.0])  # of a, which beyond has a slope 1
# The segments of b and of H, as normal scores of the climatology.
_SEGMENTS = np.array([-3.3, -2.3, -1.5, -0.7, 0, 0.7, 1.5, 2.3, 3.3])
_POOLED = np.array([-np.inf, *np.arange(-2.4, 2.5, 0.4), np.inf])
_GRID = np.arange(-7.0, 7.01, 0.25)  # the scores u at which rows are tallied
_LEAST_SLOPE, _MOST_POOLED = 0.4, 0.5  # of a; of the climatology's probability in a segment
_EMPHASIS = 0.7  # the power of the entropy; at 1, a few far misses decide the whole fit
_STEPS = 8
_SUREST = 1e-6  # no chance is taken to be smaller
# For the coefficients of a, of b and of H. The penalties were chosen on forward splits.
_COUNTS = _KNOTS.size, _SEGMENTS.size - 1, _POOLED.size - 1
_PENALTIES = np.repeat([0.03, 0.006, 0.0005], _COUNTS)
_EPISODES = 1000  # with more, the penalties fall as those of a prior do
_LOW, _HIGH = np.repeat([[_LEAST_SLOPE - 1, 0, 0], [3, 3, _MOST_POOLED]], _COUNTS, axis=1)


class Recalibration(NamedTuple):
    """The three functions, each by its values at its knots."""

    scores: Annotated[Array, Saved("scores", _KNOTS.size)]  # a(u) − u
    levels: Annotated[Array, Saved("levels", "level")]  # the knots of b and H
    shifts: Annotated[Array, Saved("shifts", "level")]  # b
    pooled: Annotated[Array, Saved("pooled", "level")]  # H

    def normal_scores(self, normal: Array, values: Array) -> Array:
        """Φ⁻¹(F*) at some values, given their normal scores so far."""
        score = normal + np.interp(normal, _KNOTS, self.scores)
        score += np.interp(values, self.levels, self.shifts)
        pooled = np.interp(values, self.levels, self.pooled)
        return score_between(*_in_the_pool(score, pooled, self.pooled[-1]))


def _in_the_pool(score: Array, pooled: Array, total: float) -> tuple[Array, Array]:
    """F* and 1 − F*, each accurate in its own tail, from a(u) + b(y), H(y) and W."""
    below = (1 - total) * scipy.special.ndtr(score) + pooled
    return below, (1 - total) * scipy.special.ndtr(-score) + np.maximum(total - pooled, 0)


class _Chances(NamedTuple):
    below: Array
    above: Array
    score: Array  # a(u) + b(y)
    pooled: float  # W


@dataclass(frozen=True, eq=False)
class Regression:
    """The training rows, tallied by block, threshold and normal score.

    The coefficients are a shift of a, the changes of its slope, the slopes of b, and each segment's
    share in the pool. With all at zero the forecast stays as it is.

    Attributes
    ----------
    levels : (threshold + 2,)
        The least observation, the thresholds, and the greatest.
    shares : (threshold + 2,)
        The climatology's cdf at those.
    below, above : (block, threshold × score)
        The weight of the rows on each side of a threshold, times that event's emphasis.
    """

    levels: Array
    shares: Array
    below: Array
    above: Array
    episodes: float

    @classmethod
    def of(
        cls,
        levels: Array,
        normal: Array,
        values: Array,
        blocks: Array,
        weights: Array,
        episodes: float,
    ) -> Self:
        """``normal`` is (threshold, row): each threshold's score under each row's forecast."""
        is_below = values <= levels[1:-1, None]
        shares = is_below @ weights
        entropies = scipy.special.entr(shares) + scipy.special.entr(1 - shares)
        # Each row is shared between the two scores around it.
        places = (normal.clip(_GRID[0], _GRID[-1] - 1e-9) - _GRID[0]) / (_GRID[1] - _GRID[0])
        left = places.astype(int)
        shape = 2, int(blocks.max()) + 1, shares.size, _GRID.size
        cells = np.ravel_multi_index(
            (is_below, blocks, np.arange(shares.size)[:, None], left), shape
        )
        sums = sum(
            np.bincount((cells + step).ravel(), (part * weights).ravel(), np.prod(shape))
            for step, part in enumerate([1 - (places - left), places - left])
        )
        emphasis = entropies**-_EMPHASIS
        scaled = np.reshape(sums, shape) * emphasis[:, None] / (emphasis @ entropies)
        above, below = scaled.reshape(2, shape[1], -1)
        return cls(levels, np.concatenate([[0], shares, [1]]), below, above, episodes)

    def fitted(self, blocks: Array, start: Array | None = None) -> Array:
        """The coefficients from some blocks, by Gauss–Newton steps within their bounds."""
        below, above = self.below[blocks].sum(axis=0), self.above[blocks].sum(axis=0)
        penalties = _PENALTIES * blocks.size / len(self.below) / max(1, self.episodes / _EPISODES)

        def cost(coefficients: Array) -> float:
            chances = self._chances(coefficients)
            misfit = -below @ np.log(chances.below) - above @ np.log(chances.above)
            return float(misfit + penalties @ coefficients**2 / 2)

        coefficients = np.zeros(penalties.size) if start is None else start
        least = cost(coefficients)
        for _ in range(_STEPS):
            step = self._step(coefficients, below, above, penalties)
            trials = (coefficients + share * step for share in (1, 0.4, 0.1))
            better = next((trial for trial in trials if cost(trial) < least), coefficients)
            coefficients, last, least = better, least, cost(better)
            if last - least < 1e-4 * least:
                break
        return coefficients.clip(_LOW, _HIGH)

    def costs(self, coefficients: Array) -> Array:
        """Each block's log score."""
        chances = self._chances(coefficients)
        return np.asarray(-self.below @ np.log(chances.below) - self.above @ np.log(chances.above))

    def recalibration(self, coefficients: Array) -> Recalibration:
        of_a, of_b, of_pool = np.split(coefficients, np.cumsum(_COUNTS[:-1]))
        scores = of_a[0] + _ramps(_KNOTS, _KNOTS) @ of_a[1:]
        return Recalibration(scores, self.levels, self._shifts @ of_b, self._pool @ of_pool)

    def _step(self, coefficients: Array, below: Array, above: Array, penalties: Array) -> Array:
        chances = self._chances(coefficients)
        density = normal_density(chances.score)
        pool = self._pool[1:-1].repeat(_GRID.size, axis=0)
        slopes = np.hstack(
            [
                self._design * ((1 - chances.pooled) * density)[:, None],
                pool - scipy.special.ndtr(chances.score)[:, None] * self._pool[-1],
            ]
        )
        pull = (below / chances.below - above / chances.above) @ slopes - penalties * coefficients
        # Where an all-clear has failed, the observed information is far above the expected one.
        curvature = below / chances.below**2 + above / chances.above**2
        root = np.linalg.cholesky((slopes.T * curvature) @ slopes + np.diag(penalties)).T
        target = scipy.linalg.solve_triangular(root, pull, trans="T")
        bounds = _LOW - coefficients, _HIGH - coefficients
        return np.asarray(scipy.optimize.lsq_linear(root, target, bounds, method="bvls").x)

    def _chances(self, coefficients: Array) -> _Chances:
        linear, of_pool = np.split(coefficients, [-_COUNTS[-1]])
        score = np.tile(_GRID, self.levels.size - 2) + self._design @ linear
        pooled = self._pool @ of_pool
        below, above = _in_the_pool(score, pooled[1:-1].repeat(_GRID.size), pooled[-1])
        return _Chances(below + _SUREST, above + _SUREST, score, pooled[-1])

    @cached_property
    def _shifts(self) -> Array:
        """(level, segment): b for a slope of one in each segment."""
        normal = scipy.special.ndtri(self.shares.clip(*self.shares[[1, -2]]))
        return _ramps(normal, _SEGMENTS)

    @cached_property
    def _pool(self) -> Array:
        """(level, segment): the climatology's probability in each segment up to each level."""
        ends = scipy.special.ndtr(_POOLED)
        return np.asarray(self.shares[:, None].clip(ends[:-1], ends[1:]) - ends[:-1])

    @cached_property
    def _design(self) -> Array:
        """(threshold × score, coefficient of a or b)."""
        of_a = np.column_stack([np.ones(_GRID.size), _ramps(_GRID, _KNOTS)])
        thresholds = self._shifts[1:-1]
        return np.hstack([np.tile(of_a, (len(thresholds), 1)), thresholds.repeat(_GRID.size, 0)])


def _ramps(values: Array, knots: Array) -> Array:
    """(value, segment): each rises with a slope of one between two knots, and is zero at zero."""
    return np.asarray(
        values[:, None].clip(knots[:-1], knots[1:]) - np.clip(0, knots[:-1], knots[1:])
    )
