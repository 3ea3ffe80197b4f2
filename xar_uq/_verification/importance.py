"""Rank inputs by what is lost when the model sees each one shuffled."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown
from xar_uq._base.threads import single_threaded_blas, thread_map
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table, rows_at_once
from xar_uq._forecast.pairing import (
    errors_argument,
    needed_forecast,
    paired,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.extremes import are_even
from xar_uq._samples.rows.collecting import ERRORS, Collector
from xar_uq._samples.rows.sampling import Sampler, usual_range
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.lookup import labelled

Part = Literal["sigma", "forecast"]
_ROWS = 20_000


class _Rows(NamedTuple):
    errors: Array
    weights: Array
    forecasts: Array
    inputs: list[Array]


def rank(predictor: Predictor, ds: xr.Dataset, errors: object, of: Part) -> xr.DataArray:
    if not isinstance(of, str) or of not in ("sigma", "forecast"):
        raise unknown("choice of=", of, ["sigma", "forecast"])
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
    optional = range(len(readers) - len(points.readers), len(readers) * predictor.recipe.gaps)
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
    names = np.array([described.name for described in predictor.schema.inputs], str)
    rise = totals[1:] / totals[0] - 1
    order = np.argsort(-rise, kind="stable")
    result = xr.DataArray(rise[order], {"input": names[order]}, "input")
    return labelled(result, "importance", "relative rise in CRPS when shuffled", None)


def _costs(predictor: Predictor, group: int, sample: _Rows, of: Part) -> list[float]:
    """Summed CRPS with nothing shuffled, then with each input shuffled in turn."""
    errors, weights, forecasts, columns = sample
    rows, rng = range(errors.size), np.random.default_rng(0)
    if are_even(weights):
        donors = rng.permutation(errors.size)
    else:  # rare rows are over-represented in the sample, and must not be as donors
        donors = rng.choice(errors.size, errors.size, p=weights / weights.sum())
    unshuffled = predictor.of_rows(predictor.learned, group, columns, rows)

    def cost(shuffled: int) -> float:
        mixed = [c[donors] if place == shuffled else c for place, c in enumerate(columns)]
        if of == "sigma":
            own = unshuffled._replace(sigma=predictor.of_rows(["sigma"], group, mixed, rows).sigma)
        else:
            own = predictor.of_rows(predictor.learned, group, mixed, rows)
        distribution = predictor.links.of_errors(np.array(group), forecasts, own)
        return float(distribution.crps(errors.astype(np.float64)) @ weights)

    return thread_map(cost, range(-1, len(predictor.schema.inputs)))
