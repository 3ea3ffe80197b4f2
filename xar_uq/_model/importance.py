"""Rank inputs by what is lost when σ sees each one shuffled."""

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.threads import single_threaded_blas, thread_map
from xar_uq._model.fitted import Fitted, labelled
from xar_uq._model.outcomes import bind_errors, inspect, layout_for
from xar_uq._samples import collecting, reducing
from xar_uq._samples.tiling import Table, rows_at_once

_ROWS = 20_000


def rank(fitted: Fitted, ds: xr.Dataset, errors: object) -> xr.DataArray:
    points, array, cleaner = bind_errors(fitted, ds, errors)
    layout = layout_for(fitted, ds, array, None)
    variables = [array.variable, xr.Variable((), 1.0), points.groups, *points.variables]
    readers = [cleaner, None, None, *points.readers]
    rate = _ROWS / max(inspect(array, cleaner, layout), 1)
    collector = collecting.Collector(layout, readers, np.array([rate]), 0)
    reduction = reducing.Reduction(collector, collecting.merge)
    table = Table.of(variables, layout.sizes)
    ((sample,),) = reducing.reduce(table, 0, 1, 4 * rows_at_once(len(variables)), reduction)
    values, _, groups, *columns = sample.in_order(_ROWS).compact().columns

    totals = np.zeros(len(columns) + 1)
    with single_threaded_blas:
        for group in np.unique(groups):
            if fitted.fits[group] is not None:
                own = groups == group
                totals += _costs(fitted, int(group), values[own], [c[own] for c in columns])
    if not totals[0]:
        raise ValueError(
            f"No row has both {cleaner.name!r} and every input, so none can be ranked."
        )
    names = np.array([described.name for described in fitted.schema.inputs], str)
    rise = totals[1:] / totals[0] - 1
    order = np.argsort(-rise, kind="stable")
    result = xr.DataArray(rise[order], {"input": names[order]}, "input")
    return labelled(result, "importance", "relative rise in CRPS when shuffled", None)


def _costs(fitted: Fitted, group: int, errors: Array, columns: list[Array]) -> list[float]:
    """Summed CRPS with nothing shuffled, then with each input shuffled in turn."""
    rows = range(errors.size)
    residuals = errors - fitted.centre_of_rows(group, columns, rows)
    order = np.random.default_rng(0).permutation(errors.size)

    def cost(shuffled: int) -> float:
        mixed = [c[order] if place == shuffled else c for place, c in enumerate(columns)]
        sigma = fitted.sigma_of_rows(group, mixed, rows)
        return float((sigma * fitted.shape.crps(residuals / sigma, np.array(group))).sum())

    return thread_map(cost, range(-1, len(columns)))
