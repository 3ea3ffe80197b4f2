"""Continue the centre and σ beyond the training range, where the learners level off.

One regression, additive in the inputs, gives each input a line that may bend at its quartiles. It
is fitted to the errors and to their sizes. Leaving out each block of time in turn shows how sure
the slope at each edge is, and that sets how much of it is kept and how far it is followed.

The constants were chosen on 77 splits of real training years, each without one input's extremes.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, dot, in_stacks
from xar_uq._base.errors import listing
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import usual_range
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import StaticModel, Wanted, Wrapper
from xar_uq._stages.contract.recipe import Recipe

_MOST_ROWS, _MOST_INPUTS, _MOST_CATEGORIES = 40_000, 32, 64  # bound the jackknife's time
_RIDGE_ON_BENDS = 0.01  # a bend needs more evidence than a line; it gains half a point in storms
_RIDGE_ON_FEW_ROWS = 10.0  # if there are as many terms as rows; it falls with the square
_OUTLIER = 4.0  # held-out σ, at which a residual is winsorised
_REACH = 1.0, 10.0  # the least and the most training ranges for which a slope is followed
_SURE = 2.5  # standard errors, from which a slope is worth a mention
# The share by which a slope may change beyond the edge, and the share of σ by which the centre may
# stray within one standard deviation. With it, 90 % intervals hold about that in real storms.
_DOUBT = 0.3


class Knots(NamedTuple):
    """For each numeric input that varied: its range and quartiles, in its own units."""

    inputs: Annotated[list[int], Saved("inputs", "numeric", index_of="input")]
    low: Annotated[Array, Saved("low", "numeric")]
    first_quartile: Annotated[Array, Saved("first_quartile", "numeric")]
    third_quartile: Annotated[Array, Saved("third_quartile", "numeric")]
    high: Annotated[Array, Saved("high", "numeric")]
    spread: Annotated[Array, Saved("standard_deviation", "numeric")]

    def are_passed(self, table: InputTable) -> Array:
        """Whether any input of each row is beyond its range."""
        is_beyond = np.zeros(len(table), bool)
        for place, low, high in zip(self.inputs, self.low, self.high, strict=True):
            values = table.raw(place)
            is_beyond |= (values < low) | (values > high)
        return is_beyond

    def clipped(self, table: InputTable) -> InputTable:
        """The nearest inputs within the ranges."""
        columns = [table.raw(place) for place in range(len(table.inputs))]
        for place, low, high in zip(self.inputs, self.low, self.high, strict=True):
            columns[place] = np.minimum(np.maximum(columns[place], low, dtype=np.float64), high)
        return table.with_inputs(columns)

    def terms(self, regressed: list[int], table: InputTable) -> Array:
        """(term, row) within the range: lines, low and high bends, angles, categories and 1."""
        lines, lows, highs, others = [], [], [], []
        for place in regressed:
            if place in self.inputs:
                k = self.inputs.index(place)
                first, third, spread = (
                    self.first_quartile[k],
                    self.third_quartile[k],
                    self.spread[k],
                )
                values = table.raw(place).astype(np.float64).clip(self.low[k], self.high[k])
                lines.append((values - (first + third) / 2) / spread)
                lows.append(np.minimum(values - first, 0) / spread)
                highs.append(np.maximum(values - third, 0) / spread)
            elif (item := table.inputs[place]).kind == "periodic":
                others += [wave(table.scaled(place)) for wave in (np.cos, np.sin)]
            elif item.kind == "category":
                others += list(table.scaled(place) == np.arange(item.width)[:, None])
        return np.array([*lines, *lows, *highs, *others, np.ones(len(table))], float)


class EdgeSlopes(NamedTuple):
    """At the low and the high edge of each input, per standard deviation of that input."""

    slope: Annotated[Array, Saved("slope", 2, "numeric")]
    reach: Annotated[Array, Saved("reach", 2, "numeric")]  # in training ranges


@dataclass(frozen=True, eq=False)
class Extrapolation(Wrapper):
    """It changes only the rows that lie beyond an edge.

    Attributes
    ----------
    regressed : list of int
        The inputs of the regression, whose `Knots.terms` have the two sets of coefficients.
    share : float
        That of the regression's centre in the forecast, well beyond the edge.
    """

    key = "extrapolation"

    knots: Annotated[Knots, Saved("knots")]
    centre_slopes: Annotated[EdgeSlopes, Saved("centre_slopes")]
    sigma_slopes: Annotated[EdgeSlopes, Saved("sigma_slopes")]
    regressed: Annotated[list[int], Saved("regressed_inputs", index_of="input")]
    centre_coefficients: Annotated[Array, Saved("centre_coefficients", "term")]
    sigma_coefficients: Annotated[Array, Saved("sigma_coefficients", "term")]
    share: Annotated[float, Saved("share")]

    def __post_init__(self) -> None:
        counts = {
            self.knots.low.size,
            *(s.slope.shape[1] for s in (self.centre_slopes, self.sigma_slopes)),
        }
        if len(counts) > 1:
            raise ValueError("the slopes of its extrapolation do not match the knots")

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.continues_trends

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        tasks = {number: task for number, group in enumerate(groups) if (task := _task(group))}
        stages = in_stacks(
            partial(_fitted, recipe),
            list(tasks.values()),
            lambda task: (task.terms.shape, *task.knots.inputs, None, *task.regressed),
        )
        by_group = dict(zip(tasks, stages, strict=True))
        return [g.after(by_group[n]) if n in by_group else g for n, g in enumerate(groups)]

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        places = sorted({place for stage in groups for place in stage.followed})
        names = listing((recipe.inputs[place].name for place in places), 4)
        return {"out of range": f"σ widens; trends in {names} continue" if places else "σ widens"}

    @property
    def followed(self) -> list[int]:
        """The inputs along which the centre surely moves, or σ surely grows."""
        centre, sigma = self.centre_slopes, self.sigma_slopes
        is_growing = sigma.slope * [[-1], [1]] > 0
        is_sure = (centre.reach > _SURE**0.5) | (is_growing & (sigma.reach > _SURE**0.5))
        return list(itertools.compress(self.knots.inputs, is_sure.any(axis=0)))

    def around(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        parameters = inner.predict(inputs, wanted)
        continued = {"sigma", "centre"} if inner.recipe.bias else {"sigma"}
        changed = continued.intersection(wanted)
        if not changed or not (beyond := np.flatnonzero(self.knots.are_passed(inputs))).size:
            return parameters
        part = self._continued(inner, inputs.subset(beyond), changed)
        return parameters.with_rows(beyond, len(inputs), part, changed)

    def _continued(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        """The forecast at the nearest point within the range, and what changes on the way out."""
        knots, edge = self.knots, self.knots.clipped(inputs)
        at_edge = inner.predict(
            edge, {*wanted, "centre", "local_shift", "network_shift", "series_scale"}
        )
        excess = np.array([inputs.raw(place) - edge.raw(place) for place in knots.inputs])
        excess = np.array([np.minimum(excess, 0), np.maximum(excess, 0)]) / knots.spread[:, None]

        def distances(slopes: EdgeSlopes) -> Array:
            """(edge, input, row) as far as each slope is followed, in standard deviations."""
            reach = (slopes.reach * (knots.high - knots.low) / knots.spread)[..., None]
            return np.asarray(reach * np.tanh(excess / reach))

        # A flexible learner is least sure at its edge, so the regression takes over a part.
        ramp = -np.expm1(-2 * np.abs(excess).max(axis=(0, 1)))
        terms = knots.terms(self.regressed, edge)
        scale = at_edge.series_scale  # the regression is in units of this
        line = scale * (self.centre_coefficients[:, None] * terms).sum(axis=0)
        line += at_edge.local_shift + at_edge.network_shift
        share, disagreement = self.share * ramp, line - at_edge.centre
        moves = scale * self.centre_slopes.slope[..., None] * distances(self.centre_slopes)
        centre = at_edge.centre + share * disagreement + moves.sum(axis=(0, 1))

        sigma, followed = at_edge.sigma, distances(self.sigma_slopes)
        regressed_sigma = scale * (self.sigma_coefficients[:, None] * terms).sum(axis=0)
        grown = sigma + ramp * np.maximum(regressed_sigma - sigma, 0) / 2
        grown += scale * np.maximum(
            (self.sigma_slopes.slope[..., None] * followed).sum(axis=(0, 1)), 0
        )
        doubts = _DOUBT**2 * (moves**2 + sigma**2 * np.abs(followed))
        variance = grown**2 + doubts.sum(axis=(0, 1)) + share * (1 - share) * disagreement**2
        return Parameters(centre=centre, sigma=np.sqrt(variance))


class _Rows(NamedTuple):
    """The held-out rows of one group, or of several along a first axis."""

    errors: Array
    centre: Array
    sigma: Array
    series_shift: Array
    weights: Array
    blocks: Array


class _Task(NamedTuple):
    knots: Knots
    regressed: list[int]
    rows: _Rows
    terms: Array


def _task(held_out: HeldOut) -> _Task | None:
    sample, known = held_out.sample, held_out.parameters
    if (knots := _knots(sample.table, sample.sorted_inputs)) is None:
        return None
    relevant = held_out.most_relevant(_MOST_INPUTS)
    regressed = [p for p in relevant if sample.table.inputs[p].width <= _MOST_CATEGORIES]
    count = sample.errors.size
    chosen = sample.on_continuous(np.arange(count))[:: 1 + count // _MOST_ROWS]
    sizes = (
        held_out.latent_errors,
        known.centre,
        known.sigma,
        known.local_shift + known.network_shift,
    )
    columns = [values / known.series_scale for values in sizes]
    picks = (
        values[chosen] if isinstance(values, np.ndarray) else np.full(chosen.size, values)
        for values in (*columns, sample.weights, sample.blocks)
    )
    terms = knots.terms(regressed, sample.table.subset(chosen))
    return _Task(knots, regressed, _Rows(*picks), terms)


def _fitted(recipe: Recipe, tasks: list[_Task]) -> list[Extrapolation]:
    """Groups with the same terms and equally many rows, along the first axis."""
    rows = _Rows(*map(np.array, zip(*(task.rows for task in tasks), strict=True)))
    terms, numeric = np.array([task.terms for task in tasks]), tasks[0].knots.inputs
    z = ((rows.errors - rows.centre) / rows.sigma).clip(-_OUTLIER, _OUTLIER)
    weights = rows.weights / rows.weights.sum(axis=1, keepdims=True)
    sizes = rows.sigma * np.abs(z) / np.maximum(dot(np.abs(z), weights), 1e-9)
    errors = rows.centre - rows.series_shift + rows.sigma * z

    lined = [numeric.index(place) for place in tasks[0].regressed if place in numeric]
    count, width = len(lined), terms.shape[1]
    ridge = np.full(width, (width / z.shape[1]) ** 2 * _RIDGE_ON_FEW_ROWS)
    ridge[count : 3 * count] += _RIDGE_ON_BENDS
    ridge[-1] = 1e-12  # the constant is not penalised
    targets = np.stack([errors, sizes], axis=1)
    equations = NormalEquations.by_fold(terms, targets, weights, rows.blocks)
    fits = equations.left_out().solved(ridge)  # (without each block and with all, group, 2, term)

    lines, bends = fits[..., None, :count], fits[..., count : 3 * count]
    at_edges = np.zeros((*fits.shape[:3], 2, len(numeric)))
    at_edges[..., lined] = lines + bends.reshape(*fits.shape[:3], 2, count)
    centre_slopes = _shrunk_slopes(at_edges[:, :, 0] * recipe.bias)
    sigma_slopes = _shrunk_slopes(at_edges[:, :, 1])

    # The line shares the centre equally if it is as good on held-out rows, and less if not.
    without = fits[rows.blocks, np.arange(len(tasks))[:, None], 0]
    misses = errors - np.einsum("grt,gtr->gr", without, terms)
    ratios = dot((rows.sigma * z) ** 2, weights) / np.maximum(dot(misses**2, weights), 1e-300)
    shares = (recipe.bias * np.minimum(1.0, ratios[:, 0]) ** 2 / 2).tolist()
    return [
        Extrapolation(
            knots=task.knots,
            centre_slopes=EdgeSlopes(*(array[group] for array in centre_slopes)),
            sigma_slopes=EdgeSlopes(*(array[group] for array in sigma_slopes)),
            regressed=task.regressed,
            centre_coefficients=fits[-1, group, 0].copy(),
            sigma_coefficients=fits[-1, group, 1].copy(),
            share=shares[group],
        )
        for group, task in enumerate(tasks)
    ]


def _knots(table: InputTable, sorted_inputs: list[Array]) -> Knots | None:
    places, rows = [], []
    for place, ordered in enumerate(sorted_inputs):
        if table.inputs[place].kind == "number":
            low, high = usual_range(ordered)
            if high - low > 1e-12 * max(abs(low), abs(high)):
                first, third = ordered[ordered.size // 4], ordered[-1 - ordered.size // 4]
                places.append(place)
                about = np.minimum(np.maximum(ordered, low), high)
                about -= about.sum() / about.size
                rows.append([low, first, third, high, math.sqrt(about @ about / about.size)])
    return Knots(places, *np.array(rows).T) if places else None


def _shrunk_slopes(fits: Array) -> EdgeSlopes:
    """Shrink each slope toward zero by its uncertainty (positive-part James–Stein).

    Parameters
    ----------
    fits : (block + 1, group, edge, input)
        The slopes with each block of time left out, and last with all the rows.
    """
    slopes, jackknife_slopes = fits[-1], fits[:-1]
    variance = ((jackknife_slopes - slopes) ** 2).sum(axis=0)
    t_squared = np.divide(slopes**2, variance, out=np.zeros(slopes.shape), where=variance > 0)
    shrinkage = 1 - 1 / np.maximum(t_squared, 1)
    # A surer slope is followed further: four standard errors earn two training ranges.
    return EdgeSlopes(slope=shrinkage * slopes, reach=(t_squared**0.25).clip(*_REACH))
