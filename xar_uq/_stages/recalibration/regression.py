"""Recalibrate forecasts by a monotone distribution regression, pooled with the climatology.

With u = Φ⁻¹(F(y)) the normal score of a value y under a row's forecast F, its new CDF is

    F*(y) = (1 − W) Φ(a(u) + b(y)) + H(y).

a, b and H are increasing and piecewise linear, and H ends at W, so F* is a distribution. a reshapes
the errors, b knows where the quantity saturates, and H holds the onsets that reach a level whatever
the forecast was. The first term is nearest to distribution regression (Foresi and Peracchi, 1995),
and the sum is a linear pool.

The log score of the event "y or less" is minimised at many thresholds y. Each threshold's score is
divided by a power of its climatological entropy, so that rare events count nearly as much as common
ones. A ridge penalty draws the three functions toward no change.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.distribution import normal_score_from_tails
from xar_uq._maths.distributions.shapes import normal_density

# The knots of a, as normal scores u. Beyond them its slope is one.
_A_KNOTS = np.array([-4.0, -2.5, -1.5, -0.6, 0.6, 1.5, 2.5, 4.0])
# The ends of the segments of b and of H, as normal scores of the climatology.
_B_KNOTS = np.array([-3.3, -2.3, -1.5, -0.7, 0, 0.7, 1.5, 2.3, 3.3])
_H_KNOTS = np.array([-np.inf, *np.arange(-2.4, 2.5, 0.4), np.inf])
_SCORE_GRID = np.arange(-7.0, 7.01, 0.25)  # the normal scores u at which rows are tallied
_ENTROPY_POWER = 0.7  # at 1, a few far misses decide the whole fit
_MAX_ITERATIONS = 8
_STEP_LENGTHS = 1, 0.4, 0.1  # the shares of a Gauss–Newton step that are tried in turn
_TOLERANCE = 1e-4  # the fit ends when the cost falls by a smaller share
_MIN_PROBABILITY = 1e-6  # is added to every probability, so that no log score is infinite

# The coefficients are those of a, then of b, and then of H.
_COEFFICIENT_COUNTS = _A_KNOTS.size, _B_KNOTS.size - 1, _H_KNOTS.size - 1
_PENALTIES = np.repeat([0.03, 0.006, 0.0005], _COEFFICIENT_COUNTS)  # chosen on forward splits
_FULL_PENALTY_EPISODES = 1000  # with more independent times, the penalties fall as a prior's do
_MIN_SLOPE_OF_A = 0.4
_MAX_POOLED_SHARE = 0.5  # of the climatology's probability in a segment
_LOWER_BOUNDS = np.repeat([_MIN_SLOPE_OF_A - 1, 0, 0], _COEFFICIENT_COUNTS)
_UPPER_BOUNDS = np.repeat([3, 3, _MAX_POOLED_SHARE], _COEFFICIENT_COUNTS)


class Recalibration(NamedTuple):
    """The three fitted functions a, b and H, each by its values at its knots.

    Attributes
    ----------
    score_changes : (knot of a,)
        a(u) − u.
    levels : (level,)
        The knots of b and H: increasing values y, on the model's scale.
    shifts : (level,)
        b(y), in normal scores.
    pooled : (level,)
        H(y), a probability. The last is W.
    """

    score_changes: Annotated[Array, Saved("scores", _A_KNOTS.size)]
    levels: Annotated[Array, Saved("levels", "level")]
    shifts: Annotated[Array, Saved("shifts", "level")]
    pooled: Annotated[Array, Saved("pooled", "level")]

    def normal_scores(self, normal: Array, values: Array) -> Array:
        """Compute Φ⁻¹(F*(y)) at the ``values`` y (...), from their ``normal`` scores u (...)."""
        probit = normal + np.interp(normal, _A_KNOTS, self.score_changes)
        probit += np.interp(values, self.levels, self.shifts)
        pooled = np.interp(values, self.levels, self.pooled)
        return normal_score_from_tails(*_pooled_probabilities(probit, pooled, self.pooled[-1]))


def _pooled_probabilities(probit: Array, pooled: Array, pool_weight: float) -> tuple[Array, Array]:
    """Compute F* and 1 − F*, each accurate in its own tail.

    The arguments are a(u) + b(y) and H(y), both (...), and W.
    """
    below = (1 - pool_weight) * scipy.special.ndtr(probit) + pooled
    above = (1 - pool_weight) * scipy.special.ndtr(-probit) + np.maximum(pool_weight - pooled, 0)
    return below, above


class _Prediction(NamedTuple):
    """The recalibrated forecast in each cell of the tally. The arrays are (threshold × score,)."""

    below: Array  # F*
    above: Array  # 1 − F*
    probit: Array  # a(u) + b(y)
    pool_weight: float  # W


@dataclass(frozen=True, eq=False)
class Regression:
    """The fitting problem: the training rows, tallied by block of time, threshold and normal score.

    The coefficients are a shift of a, the changes of its slope, the slopes of b, and each segment's
    share in the pool. With all at zero the forecast stays as it is.

    Attributes
    ----------
    levels : (threshold + 2,)
        The low end of the observations, the thresholds, and the high end.
    climatology : (threshold + 2,)
        The observations' CDF at those levels.
    below, above : (block, threshold × score)
        The weight of the rows that were observed on each side of a threshold, times the emphasis
        that the threshold's entropy gives it.
    episodes : float
        The effective number of independent times.
    """

    levels: Array
    climatology: Array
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
        """Tally the rows, so that the cost of fitting does not grow with their number.

        Parameters
        ----------
        levels : (threshold + 2,)
            The thresholds in increasing order, between the low and the high end of the values.
        normal : (threshold, row)
            Each threshold's normal score u under each row's forecast.
        values : (row,)
            The observations, in the units of ``levels``.
        blocks : (row,)
            The index of each row's block of time.
        weights : (row,)
            They sum to one.
        episodes : float
            The effective number of independent times.
        """
        is_below = values <= levels[1:-1, None]  # (threshold, row)
        frequencies = is_below @ weights
        threshold_count = frequencies.size
        block_count = int(blocks.max()) + 1

        # Each row is shared between the two scores of the grid that lie around its own.
        clipped = normal.clip(_SCORE_GRID[0], _SCORE_GRID[-1] - 1e-9)
        positions = (clipped - _SCORE_GRID[0]) / (_SCORE_GRID[1] - _SCORE_GRID[0])
        lower_indices = positions.astype(int)
        upper_shares = positions - lower_indices
        shape = 2, block_count, threshold_count, _SCORE_GRID.size
        indices = is_below, blocks, np.arange(threshold_count)[:, None], lower_indices
        cells = np.ravel_multi_index(indices, shape).ravel()
        tallies = np.bincount(cells, ((1 - upper_shares) * weights).ravel(), np.prod(shape))
        tallies += np.bincount(cells + 1, (upper_shares * weights).ravel(), np.prod(shape))

        # The divisor makes the climatology's own cost one.
        entropies = scipy.special.entr(frequencies) + scipy.special.entr(1 - frequencies)
        emphasis = entropies**-_ENTROPY_POWER
        emphasised = tallies.reshape(shape) * emphasis[:, None] / (emphasis @ entropies)
        above, below = emphasised.reshape(2, block_count, -1)
        return cls(levels, np.concatenate([[0], frequencies, [1]]), below, above, episodes)

    def fit(self, blocks: Array, start: Array | None = None) -> Array:
        """Fit the coefficients by Gauss–Newton steps within their bounds.

        Parameters
        ----------
        blocks : (fitted block,)
            The indices of the blocks of time to fit to.
        start : (coefficient,), optional
            The coefficients to start from, which are zero by default.
        """
        below = self.below[blocks].sum(axis=0)
        above = self.above[blocks].sum(axis=0)
        record_length = max(1, self.episodes / _FULL_PENALTY_EPISODES)
        penalties = _PENALTIES * blocks.size / len(self.below) / record_length

        def cost_of(coefficients: Array) -> float:
            prediction = self._predict(coefficients)
            log_score = -below @ np.log(prediction.below) - above @ np.log(prediction.above)
            return float(log_score + penalties @ coefficients**2 / 2)

        coefficients = np.zeros(penalties.size) if start is None else start
        cost = cost_of(coefficients)
        for _ in range(_MAX_ITERATIONS):
            previous_cost = cost
            step = self._gauss_newton_step(coefficients, below, above, penalties)
            for length in _STEP_LENGTHS:
                candidate = coefficients + length * step
                candidate_cost = cost_of(candidate)
                if candidate_cost < cost:
                    coefficients = candidate
                    cost = candidate_cost
                    break
            if previous_cost - cost < _TOLERANCE * cost:
                break
        return coefficients.clip(_LOWER_BOUNDS, _UPPER_BOUNDS)

    def block_costs(self, coefficients: Array) -> Array:
        """Compute each block's weighted log score, (block,), at some coefficients."""
        prediction = self._predict(coefficients)
        cost_below = -self.below @ np.log(prediction.below)
        return np.asarray(cost_below - self.above @ np.log(prediction.above))

    def recalibration(self, coefficients: Array) -> Recalibration:
        """Evaluate the three functions at their knots, from their coefficients (coefficient,)."""
        of_a, of_b, of_h = np.split(coefficients, np.cumsum(_COEFFICIENT_COUNTS[:-1]))
        score_changes = of_a[0] + _ramp_basis(_A_KNOTS, _A_KNOTS) @ of_a[1:]
        return Recalibration(score_changes, self.levels, self._b_basis @ of_b, self._h_basis @ of_h)

    def _gauss_newton_step(
        self, coefficients: Array, below: Array, above: Array, penalties: Array
    ) -> Array:
        """Find the change of the coefficients that minimises the cost's quadratic approximation.

        Parameters
        ----------
        coefficients, penalties : (coefficient,)
            The step keeps the coefficients within their bounds.
        below, above : (threshold × score,)
            The tallies of the blocks that are fitted.
        """
        prediction = self._predict(coefficients)
        # The derivatives of F* in the coefficients, (threshold × score, coefficient).
        density = (1 - prediction.pool_weight) * normal_density(prediction.probit)
        by_a_and_b = self._probit_design * density[:, None]
        h_basis = self._h_basis[1:-1].repeat(_SCORE_GRID.size, axis=0)
        by_h = h_basis - scipy.special.ndtr(prediction.probit)[:, None] * self._h_basis[-1]
        jacobian = np.hstack([by_a_and_b, by_h])

        residuals = below / prediction.below - above / prediction.above
        descent = residuals @ jacobian - penalties * coefficients
        # Where an event came that was all but ruled out, the observed information is far above the
        # expected one. So the observed one is used.
        curvature = below / prediction.below**2 + above / prediction.above**2
        hessian = (jacobian.T * curvature) @ jacobian + np.diag(penalties)

        # With the Hessian as RᵀR, the step solves a least-squares problem with bounds.
        root = np.linalg.cholesky(hessian).T
        target = scipy.linalg.solve_triangular(root, descent, trans="T")
        bounds = _LOWER_BOUNDS - coefficients, _UPPER_BOUNDS - coefficients
        return np.asarray(scipy.optimize.lsq_linear(root, target, bounds, method="bvls").x)

    def _predict(self, coefficients: Array) -> _Prediction:
        """Evaluate F* at every threshold and score of the grid, for coefficients (coefficient,)."""
        of_a_and_b, of_h = np.split(coefficients, [-_COEFFICIENT_COUNTS[-1]])
        threshold_count = self.levels.size - 2
        probit = np.tile(_SCORE_GRID, threshold_count) + self._probit_design @ of_a_and_b
        pooled = self._h_basis @ of_h
        pool_weight = pooled[-1]
        pooled_by_cell = pooled[1:-1].repeat(_SCORE_GRID.size)
        below, above = _pooled_probabilities(probit, pooled_by_cell, pool_weight)
        return _Prediction(below + _MIN_PROBABILITY, above + _MIN_PROBABILITY, probit, pool_weight)

    @cached_property
    def _b_basis(self) -> Array:
        """(level, segment): b for a slope of one, on the climatology's score, in each segment."""
        # The two ends take the outermost thresholds' scores, since their own are infinite.
        finite_climatology = self.climatology.clip(self.climatology[1], self.climatology[-2])
        return _ramp_basis(scipy.special.ndtri(finite_climatology), _B_KNOTS)

    @cached_property
    def _h_basis(self) -> Array:
        """(level, segment): the climatology's probability in each segment, up to each level."""
        ends = scipy.special.ndtr(_H_KNOTS)
        return np.asarray(self.climatology[:, None].clip(ends[:-1], ends[1:]) - ends[:-1])

    @cached_property
    def _probit_design(self) -> Array:
        """(threshold × score, coefficient of a or b): the design matrix of a(u) − u + b(y)."""
        a_basis = np.column_stack([np.ones(_SCORE_GRID.size), _ramp_basis(_SCORE_GRID, _A_KNOTS)])
        b_basis = self._b_basis[1:-1]
        a_by_cell = np.tile(a_basis, (len(b_basis), 1))
        b_by_cell = b_basis.repeat(_SCORE_GRID.size, axis=0)
        return np.hstack([a_by_cell, b_by_cell])


def _ramp_basis(values: Array, knots: Array) -> Array:
    """Evaluate a basis of piecewise linear functions at values (value,), as (value, segment).

    Each function rises with a slope of one between two neighbouring knots, and is zero at zero.
    """
    starts = knots[:-1]
    ends = knots[1:]
    return np.asarray(values[:, None].clip(starts, ends) - np.clip(0, starts, ends))
