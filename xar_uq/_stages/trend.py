"""Continue the centre and σ beyond the training range, where the learners level off.

One regression, additive in the inputs, gives each input a line that may bend at its quartiles. It
is fitted to the errors and to their sizes. Leaving out each block of time in turn shows how sure
the slope at each edge is, and that sets how much of it is kept and how far it is followed.

The constants were chosen on 77 splits of real training years, each without one input's extremes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, dot, in_stacks
from xar_uq._base.errors import listing
from xar_uq._maths.extremes import usual_range
from xar_uq._maths.ridge import NormalEquations
from xar_uq._training.recipe import Recipe
from xar_uq._training.stage import HeldOut, Predict, StackedStage

_MOST_ROWS, _MOST_INPUTS, _MOST_CATEGORIES = 40_000, 32, 64  # bound the jackknife's time
_RIDGE_ON_BENDS = 0.01  # a bend needs more evidence than a line; it gains half a point in storms
_RIDGE_ON_FEW_ROWS = 10.0  # if there are as many terms as rows; it falls with the square
_OUTLIER = 4.0  # held-out σ, at which a residual is winsorised
_REACH = 1.0, 10.0  # the least and the most training ranges for which a slope is followed
_SURE = 2.5  # standard errors, from which a slope is worth a mention
# The share by which a slope may change beyond the edge, and the share of σ by which the centre may
# stray within one standard deviation. With it, 90 % intervals hold about that in real storms.
_DOUBT = 0.3


class _Slopes(NamedTuple):
    """At the (low and high edge, input), per standard deviation of the input."""

    kept: Array
    reach: Array  # in training ranges


@dataclass(frozen=True, eq=False)
class Trend(StackedStage):
    """It changes only the rows that lie beyond an edge."""

    key = "trend"
    may_decline = True

    places: list[int]  # of the numeric inputs that varied
    marks: Array  # for each: the low edge, the quartiles, the high edge, the standard deviation
    slopes: Array  # the `_Slopes` of the centre, and then of σ
    regressed: list[int]  # the places of the regression's inputs
    coefficients: Array  # for the centre, and then for σ
    share: float  # of its centre in the forecast, well beyond the edge

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.continues_trends

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        tasks = {number: task for number, own in enumerate(groups) if (task := cls._task(own))}
        stages = in_stacks(
            lambda alike: _fitted(recipe, alike),
            list(tasks.values()),
            lambda task: (task.rows.shape, *task.stage.places, None, *task.stage.regressed),
        )
        found = dict(zip(tasks, stages, strict=True))
        return [own.after(found[n]) if n in found else own for n, own in enumerate(groups)]

    @classmethod
    def _task(cls, held_out: HeldOut) -> "_Task | None":
        sample, known = held_out.sample, held_out.parameters
        places, marks = _marks(sample.table, sample.sorted_inputs)
        if not places:
            return None
        relevant = held_out.most_relevant(_MOST_INPUTS)
        regressed = [p for p in relevant if sample.table.inputs[p].width <= _MOST_CATEGORIES]
        stage = cls(places, marks, np.empty(0), regressed, np.empty(0), 0.0)
        rows = np.arange(sample.errors.size)
        rows = held_out.on_continuous(rows)[:: 1 + rows.size // _MOST_ROWS]
        columns = np.empty((6, rows.size))
        given = held_out.latent_errors, known.centre, known.sigma, known.local_shift
        for column, values in zip(columns, (*given, sample.weights, sample.blocks), strict=True):
            column[:] = values[rows] if isinstance(values, np.ndarray) else values
        return _Task(stage, columns, stage._terms(sample.table.subset(rows)))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        places = sorted({place for own in groups for place in own.followed})
        names = listing((recipe.inputs[place].name for place in places), 4)
        return {"out of range": "σ widens" + f"; trends in {names} continue" * bool(places)}

    @property
    def followed(self) -> list[int]:
        """The places of the inputs along which the centre surely moves, or σ surely grows."""
        centre, sigma = (_Slopes(*own) for own in self.slopes)
        growing = sigma.kept * [[-1], [1]] > 0
        moves = (centre.reach > _SURE**0.5) | (growing & (sigma.reach > _SURE**0.5))
        return [place for place, own in zip(self.places, moves.T, strict=True) if own.any()]

    def replay(
        self, recipe: Recipe, before: Predict, name: str, table: InputTable
    ) -> Array | float:
        if name != "sigma" and not (name == "centre" and recipe.bias):
            return before(name, table)
        beyond = np.zeros(len(table), bool)
        for place, (low, *_, high, _) in zip(self.places, self.marks, strict=True):
            values = table.raw(place)
            beyond |= (values < low) | (values > high)
        if not beyond.any():
            return before(name, table)
        result = np.empty(len(table))
        if not beyond.all():
            result[~beyond] = before(name, table.subset(np.flatnonzero(~beyond)))
        result[beyond] = self._continued(before, name, table.subset(np.flatnonzero(beyond)))
        return result

    def _continued(self, before: Predict, name: str, table: InputTable) -> Array:
        """The forecast at the nearest point within the range, and what changes on the way out."""
        edge, (low, *_, high, spread) = self._clipped(table), self.marks.T[..., None]
        past = np.array([table.raw(place) - edge.raw(place) for place in self.places])
        past = np.array([np.minimum(past, 0), np.maximum(past, 0)]) / spread
        of_centre, of_sigma = (_Slopes(*own[..., None]) for own in self.slopes)

        def followed(slopes: _Slopes) -> Array:
            reach = slopes.reach * (high - low) / spread
            return np.asarray(reach * np.tanh(past / reach))

        centre, moves = before("centre", edge), of_centre.kept * followed(of_centre)
        # A flexible learner is least sure at its edge, so the regression takes over a part.
        ramp = -np.expm1(-2 * np.abs(past).max(axis=(0, 1)))
        line, size = (self.coefficients[..., None] * self._terms(edge)).sum(axis=1)
        share, apart = self.share * ramp, line + before("local_shift", edge) - centre
        if name == "centre":
            return np.asarray(centre + share * apart + moves.sum(axis=(0, 1)))
        sigma, distances = before("sigma", edge), followed(of_sigma)
        grown = sigma + ramp * np.maximum(size - sigma, 0) / 2
        grown += np.maximum((of_sigma.kept * distances).sum(axis=(0, 1)), 0)
        doubts = _DOUBT**2 * (moves**2 + sigma**2 * np.abs(distances))
        return np.sqrt(grown**2 + doubts.sum(axis=(0, 1)) + share * (1 - share) * apart**2)

    def _clipped(self, table: InputTable) -> InputTable:
        columns = [table.raw(place) for place in range(len(table.inputs))]
        for place, (low, *_, high, _) in zip(self.places, self.marks.tolist(), strict=True):
            columns[place] = np.minimum(np.maximum(columns[place], low, dtype=np.float64), high)
        return table.holding(columns)

    def _terms(self, table: InputTable) -> Array:
        """(terms, rows) within the range: lines, low and high bends, angles, categories and 1."""
        lines, lows, highs, others = [], [], [], []
        for place in self.regressed:
            if place in self.places:
                low, first, third, high, spread = self.marks[self.places.index(place)]
                values = table.raw(place).astype(np.float64).clip(low, high)
                lines.append((values - (first + third) / 2) / spread)
                lows.append(np.minimum(values - first, 0) / spread)
                highs.append(np.maximum(values - third, 0) / spread)
            elif (item := table.inputs[place]).kind == "periodic":
                others += [wave(table.scaled(place)) for wave in (np.cos, np.sin)]
            elif item.kind == "category":
                others += list(table.scaled(place) == np.arange(item.width)[:, None])
        return np.array([*lines, *lows, *highs, *others, np.ones(len(table))], float)


class _Task(NamedTuple):
    stage: Trend  # not yet fitted
    rows: Array  # the errors, centre, σ, the series' own shift, the weights and the blocks
    terms: Array


def _fitted(recipe: Recipe, tasks: list[_Task]) -> list[Trend]:
    """Groups with the same terms and equally many rows, along the first axis."""
    errors, centre, sigma, own, weights, blocks = np.stack([task.rows for task in tasks], axis=1)
    terms, (_, rows), first = np.array([task.terms for task in tasks]), errors.shape, tasks[0].stage
    z = ((errors - centre) / sigma).clip(-_OUTLIER, _OUTLIER)
    weights, blocks = weights / weights.sum(axis=1, keepdims=True), blocks.astype(np.intp)
    sizes = sigma * np.abs(z) / np.maximum(dot(np.abs(z), weights), 1e-9)
    errors = centre - own + sigma * z

    lined = [first.places.index(place) for place in first.regressed if place in first.places]
    count, width = len(lined), terms.shape[1]
    ridge = np.full(width, (width / rows) ** 2 * _RIDGE_ON_FEW_ROWS)
    ridge[count : 3 * count] += _RIDGE_ON_BENDS
    ridge[-1] = 1e-12  # the constant is not penalised
    equations = NormalEquations.by_fold(terms, np.stack([errors, sizes], axis=1), weights, blocks)
    fits = equations.left_out().solved(ridge)  # (without each block and with all, group, 2, term)

    lines, bends = fits[..., None, :count], fits[..., count : 3 * count]
    at_edges = np.zeros((*fits.shape[:3], 2, len(first.places)))
    at_edges[..., lined] = lines + bends.reshape(*fits.shape[:3], 2, count)
    at_edges[:, :, 0] *= recipe.bias
    slopes = np.stack(_trusted(at_edges), axis=2)

    # The line shares the centre equally if it is as good on held-out rows, and less if not.
    without = fits[blocks, np.arange(len(tasks))[:, None], 0]
    misses = errors - np.einsum("grt,gtr->gr", without, terms)
    ratios = dot((sigma * z) ** 2, weights) / np.maximum(dot(misses**2, weights), 1e-300)
    shares = (recipe.bias * np.minimum(1.0, ratios[:, 0]) ** 2 / 2).tolist()
    return [
        replace(task.stage, slopes=own.copy(), coefficients=coefficients.copy(), share=share)
        for task, own, coefficients, share in zip(tasks, slopes, fits[-1], shares, strict=True)
    ]


def _marks(table: InputTable, sorted_inputs: list[Array]) -> tuple[list[int], Array]:
    places, marks = [], []
    for place, ordered in enumerate(sorted_inputs):
        if table.inputs[place].kind == "number":
            low, high = usual_range(ordered)
            if high - low > 1e-12 * max(abs(low), abs(high)):
                first, third = ordered[ordered.size // 4], ordered[-1 - ordered.size // 4]
                places.append(place)
                about = np.minimum(np.maximum(ordered, low), high)
                about -= about.sum() / about.size
                marks.append([low, first, third, high, math.sqrt(about @ about / about.size)])
    return places, np.array(marks)


def _trusted(fits: Array) -> _Slopes:
    """Shrink slopes by James–Stein, and follow one of t standard errors for √t ranges."""
    slopes, variances = fits[-1], ((fits[:-1] - fits[-1]) ** 2).sum(axis=0)
    squares = np.divide(slopes**2, variances, out=np.zeros(slopes.shape), where=variances > 0)
    return _Slopes(slopes * (1 - 1 / np.maximum(squares, 1)), (squares**0.25).clip(*_REACH))
