"""The stage that continues the errors' centre (bias) and σ beyond the inputs' training range.

Flexible regressions level off at the edge of their data, while errors go on growing in a storm. So
a point beyond the range gets the earlier stages' forecast at the nearest point inside, the *edge*,
and then what changes on the way out.

One additive ridge regression gives each numeric input a line that may bend at its quartiles. It is
fitted to the errors and to their sizes, which gives slopes b of the centre and g of σ at each edge.
A jackknife over blocks of time gives each slope a t value. The slope is shrunk by 1 − 1/t²
(positive-part James–Stein), and is followed for R = √t training ranges: a distance d counts as
R tanh(d / R). With D that distance in standard deviations, and sums over the inputs:

    centre = centre at the edge + w δ + Σ b D
    σ²     = (σ at the edge + max(Σ g D, 0))² + 0.3² Σ (b² D² + σ² |D|) + w (1 − w) δ²

A flexible regression is least certain at its edge, so the ridge regression takes over a share w of
the centre there, from which it differs by δ.

The constants were chosen on 77 splits of real training years, each without one input's extremes.

A *group* is a part of the data, such as one lead, that has a model of its own. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, dot, map_by_shape
from xar_uq._base.errors import quoted_list
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import usual_range
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import StaticModel, Wanted, Wrapper
from xar_uq._stages.contract.recipe import Recipe

# These three bound the jackknife's time.
_MAX_ROWS = 40_000
_MAX_INPUTS = 32
_MAX_CATEGORIES = 64
_RIDGE_ON_BENDS = 0.01  # a bend needs more evidence than a line; this gains half a point in storms
_RIDGE_ON_FEW_ROWS = 10.0  # the penalty on every term is this times (terms / rows)²
_RESIDUAL_LIMIT = 4.0  # in held-out σ; residuals are winsorised at this
_REACH_RANGE = 1.0, 10.0  # the least and the most training ranges for which a slope is followed
_PRINTED_T = 2.5  # the printed model names the inputs whose slopes have a greater t value
# The share by which a slope may change beyond the edge, and the share of σ by which the centre may
# leave its line within one standard deviation. With it, 90 % intervals hold about 90 % in storms.
_TREND_UNCERTAINTY = 0.3
# The indices of the regression's two targets.
_CENTRE = 0
_SIGMA = 1


class Knots(NamedTuple):
    """The range and quartiles of each numeric input that varied in training, in its own units.

    Attributes
    ----------
    inputs : list of int
        The columns of those inputs.
    low, first_quartile, third_quartile, high : (numeric,)
        The ends of the range leave out outliers.
    standard_deviation : (numeric,)
    """

    inputs: Annotated[list[int], Saved("inputs", "numeric", index_of="input")]
    low: Annotated[Array, Saved("low", "numeric")]
    first_quartile: Annotated[Array, Saved("first_quartile", "numeric")]
    third_quartile: Annotated[Array, Saved("third_quartile", "numeric")]
    high: Annotated[Array, Saved("high", "numeric")]
    standard_deviation: Annotated[Array, Saved("standard_deviation", "numeric")]

    def is_beyond_range(self, table: InputTable) -> Array:
        """Whether any input of each row is beyond its training range, as booleans (row,)."""
        is_beyond = np.zeros(len(table), bool)
        for column, low, high in zip(self.inputs, self.low, self.high, strict=True):
            values = table.raw(column)
            is_beyond |= (values < low) | (values > high)
        return is_beyond

    def clipped(self, table: InputTable) -> InputTable:
        """Move each row to the nearest inputs within the training ranges."""
        columns = [table.raw(column) for column in range(len(table.inputs))]
        for column, low, high in zip(self.inputs, self.low, self.high, strict=True):
            columns[column] = np.minimum(np.maximum(columns[column], low, dtype=np.float64), high)
        return table.with_inputs(columns)

    def terms(self, regressed_inputs: list[int], table: InputTable) -> Array:
        """Build the (term, row) design matrix for some columns of a table, within the range.

        First come the numeric inputs' lines, then their bends below the first quartile, and then
        their bends above the third. Angles and categories follow, and the last term is a constant.
        """
        lines = []
        low_bends = []
        high_bends = []
        other_terms = []
        for column in regressed_inputs:
            item = table.inputs[column]
            if column in self.inputs:
                index = self.inputs.index(column)
                first = self.first_quartile[index]
                third = self.third_quartile[index]
                unit = self.standard_deviation[index]
                values = table.raw(column).astype(np.float64)
                values = values.clip(self.low[index], self.high[index])
                lines.append((values - (first + third) / 2) / unit)
                low_bends.append(np.minimum(values - first, 0) / unit)
                high_bends.append(np.maximum(values - third, 0) / unit)
            elif item.kind == "periodic":
                angles = table.scaled(column)
                other_terms += [np.cos(angles), np.sin(angles)]
            elif item.kind == "category":
                indicators = table.scaled(column) == np.arange(item.width)[:, None]
                other_terms += list(indicators)
        constant = np.ones(len(table))
        return np.array([*lines, *low_bends, *high_bends, *other_terms, constant], float)


class EdgeSlopes(NamedTuple):
    """The slopes of the centre or of σ, at the low and the high edge of each numeric input.

    Attributes
    ----------
    slope : (edge, numeric)
        After shrinkage, per standard deviation of the input.
    reach : (edge, numeric)
        R, the number of training ranges for which the slope is followed.
    """

    slope: Annotated[Array, Saved("slope", 2, "numeric")]
    reach: Annotated[Array, Saved("reach", 2, "numeric")]


@dataclass(frozen=True, eq=False)
class Extrapolation(Wrapper):
    """The wrapper that changes the centre and σ of the rows beyond the training range.

    Slopes and coefficients are in the errors' units, over the scale of the row's series (such as a
    station) if series have scales of their own.

    Attributes
    ----------
    knots : Knots
        Each numeric input's range and quartiles.
    centre_slopes, sigma_slopes : EdgeSlopes
        b and g.
    regressed_inputs : list of int
        The columns of the inputs in the ridge regression.
    centre_coefficients, sigma_coefficients : (term,)
        The regression's coefficients on `Knots.terms`, for the errors and for their sizes.
    regression_share : float
        The regression's share w in the centre, well beyond the edge.
    """

    key = "extrapolation"

    knots: Annotated[Knots, Saved("knots")]
    centre_slopes: Annotated[EdgeSlopes, Saved("centre_slopes")]
    sigma_slopes: Annotated[EdgeSlopes, Saved("sigma_slopes")]
    regressed_inputs: Annotated[list[int], Saved("regressed_inputs", index_of="input")]
    centre_coefficients: Annotated[Array, Saved("centre_coefficients", "term")]
    sigma_coefficients: Annotated[Array, Saved("sigma_coefficients", "term")]
    regression_share: Annotated[float, Saved("share")]

    def __post_init__(self) -> None:
        # This guards against a damaged file, and the clause completes the loader's message.
        for slopes in self.centre_slopes, self.sigma_slopes:
            if slopes.slope.shape[1] != self.knots.low.size:
                raise ValueError("the slopes of its extrapolation do not match the knots")

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.continues_trends

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        """Fit the regression for each group in which a numeric input varies."""
        tasks = {}
        for index, group in enumerate(groups):
            task = _regression_task(group)
            if task:
                tasks[index] = task
        stages = map_by_shape(partial(_fit_stack, recipe), list(tasks.values()), _stack_key)
        results = list(groups)
        for index, stage in zip(tasks, stages, strict=True):
            results[index] = groups[index].after(stage)
        return results

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Name the inputs that have a significant trend in any group."""
        columns = sorted({column for stage in groups for column in stage.trending_inputs})
        if not columns:
            return {"out of range": "σ widens"}
        names = quoted_list((recipe.inputs[column].name for column in columns), 4)
        return {"out of range": f"σ widens; trends in {names} continue"}

    @property
    def trending_inputs(self) -> list[int]:
        """The columns of the inputs along which the centre moves, or σ grows, significantly."""
        min_reach = _PRINTED_T**0.5  # since the reach is √t
        outward = [[-1], [1]]
        centre_moves = self.centre_slopes.reach > min_reach
        sigma_rises_outward = self.sigma_slopes.slope * outward > 0
        sigma_grows = sigma_rises_outward & (self.sigma_slopes.reach > min_reach)
        has_trend = (centre_moves | sigma_grows).any(axis=0)
        return list(itertools.compress(self.knots.inputs, has_trend))

    def around(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        """Predict with ``inner``, and then replace the centre and σ of rows beyond the range."""
        parameters = inner.predict(inputs, wanted)
        extrapolable = {"sigma", "centre"} if inner.recipe.bias else {"sigma"}
        fields = extrapolable.intersection(wanted)
        if not fields:
            return parameters
        rows = np.flatnonzero(self.knots.is_beyond_range(inputs))
        if not rows.size:
            return parameters
        extrapolated = self._extrapolate(inner, inputs.subset(rows), fields)
        return parameters.with_rows(rows, len(inputs), extrapolated, fields)

    def _extrapolate(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        """Apply the module's two formulas to rows that lie beyond the training range."""
        knots = self.knots
        edge = knots.clipped(inputs)
        needed = {*wanted, "centre", "local_shift", "network_shift", "series_scale"}
        at_edge = inner.predict(edge, needed)
        scale = at_edge.series_scale  # the regression is in units of this
        terms = knots.terms(self.regressed_inputs, edge)

        excess = np.array([inputs.raw(column) - edge.raw(column) for column in knots.inputs])
        excess = np.array([np.minimum(excess, 0), np.maximum(excess, 0)])  # (edge, numeric, row)
        excess = excess / knots.standard_deviation[:, None]
        # The regression takes over its share within about a standard deviation of the edge.
        takeover = -np.expm1(-2 * np.abs(excess).max(axis=(0, 1)))

        regression_centre = scale * (self.centre_coefficients[:, None] * terms).sum(axis=0)
        regression_centre += at_edge.local_shift + at_edge.network_shift
        share = self.regression_share * takeover
        disagreement = regression_centre - at_edge.centre
        centre_distances = self._damped_distances(excess, self.centre_slopes)
        centre_moves = scale * self.centre_slopes.slope[..., None] * centre_distances
        centre = at_edge.centre + share * disagreement + centre_moves.sum(axis=(0, 1))

        # Where the regression's σ is the larger, it takes over half of the difference.
        edge_sigma = at_edge.sigma
        regression_sigma = scale * (self.sigma_coefficients[:, None] * terms).sum(axis=0)
        sigma = edge_sigma + takeover * np.maximum(regression_sigma - edge_sigma, 0) / 2
        sigma_distances = self._damped_distances(excess, self.sigma_slopes)
        growth = (self.sigma_slopes.slope[..., None] * sigma_distances).sum(axis=(0, 1))
        sigma += scale * np.maximum(growth, 0)

        # A slope may change, and the centre may leave its line as a random walk would.
        trend_variances = _TREND_UNCERTAINTY**2 * (
            centre_moves**2 + edge_sigma**2 * np.abs(sigma_distances)
        )
        mixing_variance = share * (1 - share) * disagreement**2
        variance = sigma**2 + trend_variances.sum(axis=(0, 1)) + mixing_variance
        return Parameters(centre=centre, sigma=np.sqrt(variance))

    def _damped_distances(self, excess: Array, slopes: EdgeSlopes) -> Array:
        """Turn distances beyond the range into D, the distances for which slopes are followed.

        Both are (edge, numeric, row), in standard deviations, and negative below the low edge.
        """
        knots = self.knots
        reach = (slopes.reach * (knots.high - knots.low) / knots.standard_deviation)[..., None]
        return np.asarray(reach * np.tanh(excess / reach))


class _Rows(NamedTuple):
    """Training rows with their cross-validated forecasts, each (row,) or (group, row).

    The first four fields are in the errors' units over the series' scale.
    """

    errors: Array  # with any censored one drawn beyond its bound
    centre: Array
    sigma: Array
    series_shift: Array  # the part of the centre that is owed to the series or the network's mean
    weights: Array
    blocks: Array  # the index of each row's block of time


class _Task(NamedTuple):
    """The regression problem of one group."""

    knots: Knots
    regressed_inputs: list[int]
    rows: _Rows
    terms: Array  # (term, row)


def _regression_task(held_out: HeldOut) -> _Task | None:
    """Choose a group's rows and terms; None if no numeric input varies."""
    sample = held_out.sample
    knots = _find_knots(sample.table, sample.sorted_inputs)
    if knots is None:
        return None
    regressed_inputs = [
        column
        for column in held_out.most_relevant_inputs(_MAX_INPUTS)
        if sample.table.inputs[column].width <= _MAX_CATEGORIES
    ]
    row_count = sample.errors.size
    chosen_rows = sample.select_continuous(np.arange(row_count))[:: 1 + row_count // _MAX_ROWS]

    def on_chosen_rows(values: Array | float) -> Array:
        if isinstance(values, np.ndarray):
            return values[chosen_rows]
        return np.full(chosen_rows.size, values)

    parameters = held_out.parameters
    scale = parameters.series_scale
    rows = _Rows(
        errors=on_chosen_rows(held_out.latent_errors / scale),
        centre=on_chosen_rows(parameters.centre / scale),
        sigma=on_chosen_rows(parameters.sigma / scale),
        series_shift=on_chosen_rows((parameters.local_shift + parameters.network_shift) / scale),
        weights=sample.weights[chosen_rows],
        blocks=sample.blocks[chosen_rows],
    )
    terms = knots.terms(regressed_inputs, sample.table.subset(chosen_rows))
    return _Task(knots, regressed_inputs, rows, terms)


def _stack_key(task: _Task) -> Hashable:
    """Give a key that is equal for tasks with the same terms and equally many rows."""
    return task.terms.shape, tuple(task.knots.inputs), tuple(task.regressed_inputs)


def _fit_stack(recipe: Recipe, tasks: list[_Task]) -> list[Extrapolation]:
    """Fit groups that have the same terms and equally many rows, along a first axis of groups."""
    rows = _Rows(*map(np.array, zip(*(task.rows for task in tasks), strict=True)))
    terms = np.array([task.terms for task in tasks])
    weights = rows.weights / rows.weights.sum(axis=1, keepdims=True)

    # The two targets: winsorised errors, and the residuals' sizes scaled to estimate σ.
    z = ((rows.errors - rows.centre) / rows.sigma).clip(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT)
    residuals = rows.sigma * z
    errors = rows.centre - rows.series_shift + residuals
    sizes = rows.sigma * np.abs(z) / np.maximum(dot(np.abs(z), weights), 1e-9)
    targets = np.stack([errors, sizes], axis=1)

    numeric_inputs = tasks[0].knots.inputs
    line_inputs = [
        numeric_inputs.index(column)
        for column in tasks[0].regressed_inputs
        if column in numeric_inputs
    ]
    _, term_count, row_count = terms.shape
    penalties = _ridge_penalties(term_count, len(line_inputs), row_count)
    equations = NormalEquations.by_fold(terms, targets, weights, rows.blocks)
    # (block + 1, group, target, term): with each block left out, and last with all the rows.
    coefficients = equations.leave_each_fold_out().solved(penalties)

    slopes = _slopes_at_edges(coefficients, line_inputs, len(numeric_inputs))
    centre_factor = 1.0 if recipe.bias else 0.0  # a model without a centre extrapolates none
    centre_slopes = _shrink_slopes(slopes[:, :, _CENTRE] * centre_factor)
    sigma_slopes = _shrink_slopes(slopes[:, :, _SIGMA])

    # The regression gets half of the centre if it is as good on held-out rows, and less if not.
    held_out_coefficients = coefficients[rows.blocks, np.arange(len(tasks))[:, None], _CENTRE]
    regression_residuals = errors - np.einsum("grt,gtr->gr", held_out_coefficients, terms)
    regression_variance = np.maximum(dot(regression_residuals**2, weights), 1e-300)
    variance_ratios = (dot(residuals**2, weights) / regression_variance)[:, 0]
    shares = (centre_factor * np.minimum(1.0, variance_ratios) ** 2 / 2).tolist()
    return [
        Extrapolation(
            knots=task.knots,
            centre_slopes=EdgeSlopes(centre_slopes.slope[group], centre_slopes.reach[group]),
            sigma_slopes=EdgeSlopes(sigma_slopes.slope[group], sigma_slopes.reach[group]),
            regressed_inputs=task.regressed_inputs,
            centre_coefficients=coefficients[-1, group, _CENTRE].copy(),
            sigma_coefficients=coefficients[-1, group, _SIGMA].copy(),
            regression_share=shares[group],
        )
        for group, task in enumerate(tasks)
    ]


def _ridge_penalties(term_count: int, line_count: int, row_count: int) -> Array:
    """Return the penalty on each term, (term,), in the order of `Knots.terms`."""
    penalties = np.full(term_count, (term_count / row_count) ** 2 * _RIDGE_ON_FEW_ROWS)
    penalties[line_count : 3 * line_count] += _RIDGE_ON_BENDS
    penalties[-1] = 1e-12  # the constant is not penalised
    return penalties


def _slopes_at_edges(coefficients: Array, line_inputs: list[int], numeric_count: int) -> Array:
    """Add each line's slope to its bends, which gives (..., edge, numeric).

    Parameters
    ----------
    coefficients : (..., term)
        In the order of `Knots.terms`.
    line_inputs : list of int
        For each line, the index of its input among the numeric ones. The others get no slope.
    numeric_count : int
        The number of numeric inputs.
    """
    leading_shape = coefficients.shape[:-1]
    line_count = len(line_inputs)
    lines = coefficients[..., None, :line_count]
    bends = coefficients[..., line_count : 3 * line_count].reshape(*leading_shape, 2, line_count)
    slopes = np.zeros((*leading_shape, 2, numeric_count))
    slopes[..., line_inputs] = lines + bends
    return slopes


def _find_knots(table: InputTable, sorted_inputs: list[Array]) -> Knots | None:
    """Summarise the numeric inputs that vary, from their sorted values (row,); or else None."""
    columns = []
    summaries = []
    for column, values in enumerate(sorted_inputs):
        if table.inputs[column].kind != "number":
            continue
        low, high = usual_range(values)
        if high - low > 1e-12 * max(abs(low), abs(high)):
            first_quartile = values[values.size // 4]
            third_quartile = values[-1 - values.size // 4]
            deviations = np.minimum(np.maximum(values, low), high)
            deviations -= deviations.sum() / deviations.size
            standard_deviation = math.sqrt(deviations @ deviations / deviations.size)
            columns.append(column)
            summaries.append([low, first_quartile, third_quartile, high, standard_deviation])
    return Knots(columns, *np.array(summaries).T) if columns else None


def _shrink_slopes(fits: Array) -> EdgeSlopes:
    """Shrink each slope toward zero by its uncertainty (positive-part James–Stein).

    Parameters
    ----------
    fits : (block + 1, group, edge, numeric)
        The slopes with each block of time left out, and last with all the rows.
    """
    slopes = fits[-1]
    jackknife_slopes = fits[:-1]
    variance = ((jackknife_slopes - slopes) ** 2).sum(axis=0)
    t_squared = np.divide(slopes**2, variance, out=np.zeros(slopes.shape), where=variance > 0)
    shrinkage = 1 - 1 / np.maximum(t_squared, 1)
    # A more certain slope is followed further: four standard errors earn two training ranges.
    reach = (t_squared**0.25).clip(*_REACH_RANGE)
    return EdgeSlopes(slope=shrinkage * slopes, reach=reach)
