"""Rank inputs by what is lost when the model sees each one shuffled."""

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
from xar_uq._chunks.tiling import Table, rows_at_once
from xar_uq._forecast.pairing import (
    errors_argument,
    needed_forecast,
    paired,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import are_even
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows.collecting import ERRORS, Collector
from xar_uq._samples.rows.sampling import Sampler, usual_range
from xar_uq._stages.contract.links import LinkChain
from xar_uq._target.blend.target import BlendTarget
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.lookup import labelled
from xar_uq._values.pointwise import apply

Part = Literal["sigma", "forecast"]
_ROWS = 20_000


class _Rows(NamedTuple):
    errors: Array
    weights: Array
    forecasts: Array
    inputs: list[Array]


def rank(predictor: Predictor, ds: xr.Dataset, errors: object, of: Part) -> xr.DataArray:
    if not isinstance(of, str) or of not in ("sigma", "forecast"):
        raise unknown_name_error("choice of=", of, ["sigma", "forecast"])
    points, given, layout, found = paired(predictor, ds, errors_argument(predictor, ds, errors))
    cleaner = given.cleaner
    forecast = needed_forecast(predictor, ds, given)
    variables = [given.array.variable, xr.Variable((), 1.0), points.groups]
    variables += [
        xr.Variable((), 0.0) if forecast is None else forecast.variable,
        *points.variables,
        *points.series,
    ]
    column = found.columns[ERRORS]
    usual = usual_range(column, found.sample[ERRORS])
    sampler = Sampler.of(_ROWS, 0, np.array([column.valid]), None, {ERRORS: usual})
    readers = [cleaner, None, None, Cleaner("forecast"), *points.readers]
    optional = range(
        len(readers) - len(points.readers), len(readers) * predictor.recipe.allows_missing_inputs
    )
    collector = Collector(layout, readers + [None] * len(points.series), sampler, optional)
    reduction = reducing.Reduction(collector.read, collector.merge)
    table = Table.of(variables, layout.sizes)
    ((sample,),) = reducing.reduce(table, 0, 1, 4 * rows_at_once(len(variables)), reduction)
    values, weights, groups, forecasts, *columns = collector.finish(sample).compact().columns

    totals = np.zeros(len(points.variables) + 1)
    with single_threaded_blas:
        for group in np.unique(groups):
            if group >= 0 and predictor.pipelines[group] is not None:
                own = groups == group
                rows = _Rows(values[own], weights[own], forecasts[own], [c[own] for c in columns])
                totals += _costs(predictor, int(group), rows, of)
    if not totals[0]:
        raise ValueError(
            f"No row has both {cleaner.name!r} and every input, so none can be ranked."
        )
    inputs = [described.name for described in predictor.schema.inputs]
    rises = dict(zip(inputs, totals[1:] / totals[0] - 1, strict=True))
    if isinstance(target := predictor.schema.target, BlendTarget):
        rises.pop(str(target.forecast), None)  # its models stand for it
        rises |= _rises_when_withheld(predictor, target, ds, errors, layout)
    names, rise = np.array(list(rises), str), np.array(list(rises.values()))
    order = np.argsort(-rise, kind="stable")
    result = xr.DataArray(rise[order], {"input": names[order]}, "input")
    return labelled(result, "importance", "relative rise in CRPS when shuffled", None)


def _rises_when_withheld(
    predictor: Predictor, target: BlendTarget, ds: xr.Dataset, errors: object, layout: Layout
) -> dict[str, float]:
    """For each model of a blend, over the points that can be forecast without it."""
    observed, dim = target.read_errors(ds, errors)[1], layout.time_axis.dim
    assert observed is not None
    some = {dim: slice(None, None, 1 + layout.rows // _ROWS)}
    ds, observed = ds.isel(some).compute(), observed.isel(some, missing_dims="ignore").compute()

    def crps(withheld: str | None) -> xr.DataArray:
        own = replace(target, withheld=withheld)
        model = replace(predictor, schema=replace(predictor.schema, target=own))
        points = model.schema.bind(ds)
        columns = model.parameters(points, model.learned, quiet=True)
        columns |= {"group": xr.DataArray(points.groups), "forecast": own.centre(ds)}
        score = partial(_crps_of_errors, model.links, list(columns))
        return apply(score, own.errors_of(ds, observed), *columns.values())

    with silenced():  # the ranking of the inputs has warned of the same
        with_all, rises = crps(None), {}
        for name in (competitor.name for competitor in target.competitors):
            without = crps(name)
            shared = float(with_all.where(without.notnull()).sum())
            rises[name] = float(without.sum()) / shared - 1 if shared else math.inf
    return rises


def _crps_of_errors(links: LinkChain, names: list[str], errors: Array, *arrays: Array) -> Array:
    columns: dict[str, Any] = dict(zip(names, arrays, strict=True))
    groups, forecast = columns.pop("group"), columns.pop("forecast")
    return links.of_errors(groups, forecast, Parameters(**columns)).crps(errors)


def _costs(predictor: Predictor, group: int, sample: _Rows, of: Part) -> list[float]:
    """Summed CRPS with nothing shuffled, then with each input shuffled in turn."""
    errors, weights, forecasts, columns = sample
    rows, rng = range(errors.size), np.random.default_rng(0)
    if are_even(weights):
        donors = rng.permutation(errors.size)
    else:  # rare rows are over-represented in the sample, and must not be as donors
        donors = rng.choice(errors.size, errors.size, p=weights / weights.sum())
    unshuffled = predictor.of_rows(predictor.learned, group, columns, rows)
    names = [described.name for described in predictor.schema.inputs]
    forecast = predictor.schema.target.forecast
    forecast_input = names.index(forecast) if forecast in names else None

    def cost(shuffled: int) -> float:
        mixed = [c[donors] if place == shuffled else c for place, c in enumerate(columns)]
        if of == "sigma":
            own = unshuffled._replace(sigma=predictor.of_rows(["sigma"], group, mixed, rows).sigma)
        else:
            own = predictor.of_rows(predictor.learned, group, mixed, rows)
        # The centre corrects the forecast, and so a shuffled one must take its place in the sum.
        is_forecast = of == "forecast" and shuffled == forecast_input
        shift = mixed[shuffled] - columns[shuffled] if is_forecast else 0.0
        shift = wrapped(np.nan_to_num(shift), predictor.schema.target.period)
        distribution = predictor.links.of_errors(np.array(group), forecasts + shift, own)
        return float(distribution.crps(errors.astype(np.float64) - shift) @ weights)

    return thread_map(cost, range(-1, len(predictor.schema.inputs)))
