"""Rank a model's inputs by permutation importance (Breiman, 2001), for ``model.importance``.

Each input in turn is shuffled among a sample of the rows, and its importance is

    CRPS with that input shuffled / CRPS with nothing shuffled − 1,

on the model's scale. In a blend of several forecast models, each of those is ranked too, by the
same ratio when it is withheld.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import silenced, unknown_name_error
from xar_uq._base.threads import single_threaded_blas, thread_map
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table, rows_in_a_piece
from xar_uq._forecast.pairing import (
    SurveyedErrors,
    errors_on_model_scale,
    forecast_if_needed,
    survey_errors,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import are_all_equal
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows.collecting import ERRORS, Collector
from xar_uq._samples.rows.sampling import Sampler, usual_range
from xar_uq._stages.contract.links import LinkChain
from xar_uq._target.blend.target import BlendTarget
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.lookup import named_result
from xar_uq._values.pointwise import apply_pointwise

ImportanceTarget = Literal[
    "sigma", "forecast"
]  # what sees a shuffled input: σ alone, or the whole forecast
_MAX_ROWS = 20_000  # in the sample
_NO_COLUMN = -1  # stands for shuffling nothing


class _Sample(NamedTuple):
    """Rows on which to measure importance. Every array has the shape (row,)."""

    errors: Array  # observed − forecast, on the model's scale
    weights: Array  # they undo the sample's preference for rare, large errors
    groups: Array  # the index of the group whose fit forecasts the row, or −1
    forecasts: Array  # zero unless the errors' distribution depends on them
    columns: list[Array]  # the inputs, and then any columns that identify the row's series

    def select(self, is_chosen: Array) -> "_Sample":
        """The rows at which a mask of shape (row,) is true."""
        return _Sample(
            errors=self.errors[is_chosen],
            weights=self.weights[is_chosen],
            groups=self.groups[is_chosen],
            forecasts=self.forecasts[is_chosen],
            columns=[column[is_chosen] for column in self.columns],
        )


def rank_inputs(
    predictor: Predictor, ds: xr.Dataset, errors: object, of: ImportanceTarget
) -> xr.DataArray:
    """Return each input's importance along the dimension "input", the greatest first.

    Parameters
    ----------
    predictor : Predictor
        The fitted model.
    ds : xarray.Dataset
        Holds the model's inputs.
    errors : str, xarray.DataArray or None
        Observed − forecast. None if the model knows the observations.
    of : {"sigma", "forecast"}
        Whether only σ sees the shuffled input, or the whole forecast distribution does.
    """
    if not isinstance(of, str) or of not in ("sigma", "forecast"):
        raise unknown_name_error("choice of=", of, ["sigma", "forecast"])
    data = survey_errors(predictor, ds, errors_on_model_scale(predictor, ds, errors))
    sample = _draw_sample(predictor, ds, data)

    total_crps = np.zeros(len(data.points.variables) + 1)
    with single_threaded_blas:
        for group in np.unique(sample.groups):
            if group >= 0 and predictor.pipelines[group] is not None:
                group_sample = sample.select(sample.groups == group)
                total_crps += _crps_when_shuffled(predictor, int(group), group_sample, of)
    unshuffled_crps = total_crps[0]
    shuffled_crps = total_crps[1:]
    if not unshuffled_crps:
        raise ValueError(
            f"No row has both {data.errors.cleaner.name!r} and every input, so none can be ranked."
        )

    input_names = [item.name for item in predictor.schema.inputs]
    importances = dict(zip(input_names, shuffled_crps / unshuffled_crps - 1, strict=True))
    target = predictor.schema.target
    if isinstance(target, BlendTarget):
        importances.pop(str(target.forecast), None)  # the blend's models stand for it
        importances |= _importance_of_blended_models(predictor, target, ds, errors, data.layout)
    names = np.array(list(importances), str)
    values = np.array(list(importances.values()))
    order = np.argsort(-values, kind="stable")
    result = xr.DataArray(values[order], {"input": names[order]}, "input")
    return named_result(result, "importance", "relative rise in CRPS when shuffled", None)


def _draw_sample(predictor: Predictor, ds: xr.Dataset, data: SurveyedErrors) -> _Sample:
    """Sample the usable rows in one pass over ``data``, the points of ``ds`` with their errors."""
    points = data.points
    forecast = forecast_if_needed(predictor, ds, data.errors)
    variables = [
        data.errors.array.variable,
        xr.Variable((), 1.0),  # the weights
        points.groups,
        xr.Variable((), 0.0) if forecast is None else forecast.variable,
        *points.variables,
        *points.extra_columns,
    ]
    readers = [data.errors.cleaner, None, None, Cleaner("forecast"), *points.readers]
    input_columns = range(len(readers) - len(points.readers), len(readers))
    optional_columns = input_columns if predictor.recipe.allows_missing_inputs else range(0)
    readers += [None] * len(points.extra_columns)

    # Errors beyond the usual range are sampled more densely, and weighted down to match.
    error_census = data.survey.columns[ERRORS]
    usual_errors = usual_range(error_census, data.survey.sample[ERRORS])
    sampler = Sampler.of(_MAX_ROWS, 0, np.array([error_census.valid]), None, {ERRORS: usual_errors})

    collector = Collector(data.layout, readers, sampler, optional_columns)
    reduction = reducing.Reduction(collector.read, collector.merge)
    table = Table.of(variables, data.layout.sizes)
    ((collected,),) = reducing.reduce(table, 0, 1, 4 * rows_in_a_piece(len(variables)), reduction)
    errors, weights, groups, forecasts, *columns = collector.finish(collected).compact().columns
    return _Sample(errors, weights, groups, forecasts, columns)


def _crps_when_shuffled(
    predictor: Predictor, group: int, sample: _Sample, of: ImportanceTarget
) -> list[float]:
    """One group's summed CRPS with nothing shuffled, and then with each input shuffled in turn."""
    count = sample.errors.size
    rows = range(count)
    rng = np.random.default_rng(0)
    # Each row takes its shuffled value from a donor row.
    if are_all_equal(sample.weights):
        donors = rng.permutation(count)
    else:  # rare rows are over-represented in the sample, and must not be as donors
        donors = rng.choice(count, count, p=sample.weights / sample.weights.sum())
    unshuffled = predictor.parameters_of_rows(
        predictor.learned_parameters, group, sample.columns, rows
    )
    target = predictor.schema.target
    names = [item.name for item in predictor.schema.inputs]
    forecast_column = names.index(target.forecast) if target.forecast in names else None

    def summed_crps(shuffled_column: int) -> float:
        """The weighted sum of the CRPS, with the input in one column shuffled."""
        columns = [
            values[donors] if column == shuffled_column else values
            for column, values in enumerate(sample.columns)
        ]
        if of == "sigma":
            sigma = predictor.parameters_of_rows(["sigma"], group, columns, rows).sigma
            parameters = unshuffled._replace(sigma=sigma)
        else:
            parameters = predictor.parameters_of_rows(
                predictor.learned_parameters, group, columns, rows
            )
        # The centre is a correction to the forecast, so a shuffled forecast moves the error too.
        change: Array | float = 0.0
        if of == "forecast" and shuffled_column == forecast_column:
            change = columns[shuffled_column] - sample.columns[shuffled_column]
        shift = wrapped(np.nan_to_num(change), target.period)
        forecasts = sample.forecasts + shift
        distribution = predictor.links.of_errors(np.array(group), forecasts, parameters)
        return float(distribution.crps(sample.errors.astype(np.float64) - shift) @ sample.weights)

    return thread_map(summed_crps, range(_NO_COLUMN, len(names)))


def _importance_of_blended_models(
    predictor: Predictor, target: BlendTarget, ds: xr.Dataset, errors: object, layout: Layout
) -> dict[str, float]:
    """The relative rise in CRPS when each model of a blend is withheld.

    Each is taken over the points that can be forecast without that model, at evenly spaced times.
    It is infinite if there are no such points.
    """
    _, observed = target.read_errors(ds, errors)
    assert observed is not None
    thinning = {layout.time_axis.dim: slice(None, None, 1 + layout.rows_per_cell // _MAX_ROWS)}
    ds = ds.isel(thinning).compute()
    observed = observed.isel(thinning, missing_dims="ignore").compute()

    def crps_without(withheld: str | None) -> xr.DataArray:
        """The CRPS at each point, with one model withheld, or with none."""
        reduced_target = replace(target, withheld=withheld)
        model = replace(predictor, schema=replace(predictor.schema, target=reduced_target))
        points = model.schema.bind(ds)
        columns = model.parameters(points, model.learned_parameters, quiet=True)
        columns |= {
            "group": xr.DataArray(points.groups),
            "forecast": reduced_target.deterministic_forecast(ds),
        }
        score = partial(_crps_of_errors, model.links, list(columns))
        return apply_pointwise(score, reduced_target.errors_of(ds, observed), *columns.values())

    importances = {}
    with silenced():  # the ranking of the inputs has given the same warnings
        full_crps = crps_without(None)
        for competitor in target.competitors:
            reduced_crps = crps_without(competitor.name)
            reference = float(full_crps.where(reduced_crps.notnull()).sum())
            if reference:
                importances[competitor.name] = float(reduced_crps.sum()) / reference - 1
            else:
                importances[competitor.name] = math.inf
    return importances


def _crps_of_errors(links: LinkChain, names: list[str], errors: Array, *arrays: Array) -> Array:
    """The CRPS of ``errors`` on the model's scale. All the arrays broadcast together (any shape).

    ``names`` says what each of ``arrays`` is: "group", "forecast", or one of the parameters that
    ``links`` turns into a distribution.
    """
    columns: dict[str, Any] = dict(zip(names, arrays, strict=True))
    groups = columns.pop("group")
    forecast = columns.pop("forecast")
    return links.of_errors(groups, forecast, Parameters(**columns)).crps(errors)
