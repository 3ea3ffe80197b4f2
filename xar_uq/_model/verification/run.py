"""Check the arguments of ``verify``, and take the data through its two passes."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import listing
from xar_uq._maths.tallies import Sizes
from xar_uq._model.fitted import Fitted
from xar_uq._model.outcomes import (
    bind_errors,
    errors_for,
    forecast_argument,
    layout_for,
    with_hidden_fills,
)
from xar_uq._model.verification import report, wording
from xar_uq._model.verification.planning import Axes, Planner
from xar_uq._model.verification.reading import PieceReader
from xar_uq._model.verification.scoring import PARTS, Events, Scorer
from xar_uq._samples import oddities, reducing, survey
from xar_uq._samples.arguments import Errors, in_units, weights_argument
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.kinds import check_units, units_of, value_units
from xar_uq._samples.labels import Names, index_of, label_at, require_dims
from xar_uq._samples.layout import Layout
from xar_uq._samples.schema import Points
from xar_uq._samples.strata import Strata, strata_of
from xar_uq._samples.symptoms import warn_of_derivation
from xar_uq._samples.tiling import Table, rows_at_once
from xar_uq._samples.timeline import has_few_times
from xar_uq._samples.unwrapping import plain_array, unwrapped_array

_CELLS_AT_ONCE = 64


def verify(
    fitted: Fitted,
    ds: xr.Dataset,
    errors: object,
    dims: Names | None,
    by: Any,
    *,
    against: Fitted | None,
    thresholds: Any,
    forecast: object,
    weights: object,
) -> xr.Dataset:
    points, given = bind_errors(fitted, ds, errors_for(fitted, ds, errors))
    array, cleaner = given.array, given.cleaner
    layout = layout_for(fitted, ds, array, dims)
    strata = strata_of(ds, by, array, layout)
    weight_array = weights_argument(ds, weights, array)
    columns: dict[Any, xr.Variable] = {
        "error": array.variable,
        "weight": weight_array.variable,
        "group": points.groups,
        **{("by", place): item.codes for place, item in enumerate(strata)},
        **{("input", place): variable for place, variable in enumerate(points.variables)},
    }
    scored = _parts(fitted, points)
    if against:
        scored |= {("rival", name): part for name, part in _rival(against, ds, given).items()}
    events = None
    if thresholds is not None:
        events, scored["forecast"] = _events(fitted, ds, array, thresholds, forecast)

    weight_cleaner = Cleaner.of(str(weight_array.name or "weights"), weight_array.variable)
    has_fit, counts = (
        np.array([bool(fit) for fit in fitted.fits]),
        tuple(len(s.labels) for s in strata),
    )
    reader = PieceReader(layout, cleaner, weight_cleaner, points.readers, has_fit, counts)
    axes = Axes(
        fitted,
        len(fitted.fits) > 1 and any(dim in layout.pooled_dims for dim in points.groups.dims),
    )
    planner = Planner(reader, list(columns), axes)
    planned = _reduce(
        columns, reader, reducing.Reduction(planner.read, planner.merge, planner.finish)
    )
    found = survey.merge([part for _, part in planned])
    if again := with_hidden_fills(fitted, ds, errors, given, found):
        options = {"thresholds": thresholds, "forecast": forecast, "weights": weights}
        return verify(fitted, ds, again, dims, by, against=against, **options)
    oddities.check_weights(weight_cleaner.name, found.columns[1])
    oddities.warn_of_values(
        dict(zip((cleaner.name, weight_cleaner.name), found.columns, strict=True))
    )
    warn_of_derivation(given, found)

    columns |= scored
    few_times = has_few_times(array, ds, layout.timeline, layout.pooled_dims, fitted.schema.dims)
    heaviest = max([found.columns[1].most, *found.columns[1].suspects])
    reader = replace(reader, weight_unit=heaviest if heaviest > 0 else 1.0)
    constants = np.array([fit.constant_sigma if fit else np.nan for fit in fitted.fits])
    few = layout.cells * math.prod(counts) <= _CELLS_AT_ONCE
    sizes = Sizes(8192 if few else 1024, int(axes.ranges.offsets[-1]))
    rival, conclude = (
        against.family if against else None,
        partial(report.conclude, axes.ranges, few_times),
    )
    scorer = partial(Scorer, reader, list(columns), axes, constants, sizes, rival, events, conclude)
    scorers = [scorer(plan) for plan, _ in planned]
    slabs = _reduce(
        columns, reader, [reducing.Reduction(s.read, s.merge, s.finish) for s in scorers]
    )
    cells = [cell for own, _ in slabs for cell in own]
    if not any(cells):
        raise ValueError(f"No point has both {cleaner.name!r} and a σ, so nothing can be verified.")

    shape, coords = _cell_labels(array, layout, strata)
    result = report.assemble(
        cells,
        shape,
        coords,
        units=fitted.schema.units,
        difference=max(difference for _, difference in slabs),
        against=against is not None,
        thresholds=events.labels if events else None,
    )
    known = {item.name for item in fitted.schema.inputs} | set(fitted.schema.groups.sizes)
    foreign = [item.source for item in strata if item.source not in known]
    label_of = partial(_label_of, shape, coords) if shape else None
    return result.assign_attrs(summary=wording.summary(cells, label_of, fitted.recipe, foreign))


def _reduce(
    columns: dict[Any, xr.Variable],
    reader: PieceReader,
    reduction: reducing.Reduction | list[reducing.Reduction],
) -> list[Any]:
    layout, table = reader.layout, Table.of(list(columns.values()), reader.layout.sizes)
    cells = max(1, min(layout.cells, _CELLS_AT_ONCE // math.prod(reader.strata)))
    rows = 4 * rows_at_once(len(columns)) // cells
    return reducing.reduce(table, layout.kept, cells, rows, reduction)


def _parts(fitted: Fitted, points: Points) -> dict[Any, xr.Variable]:
    centre = fitted.bias(points) if fitted.recipe.bias else xr.DataArray(0.0)
    parts = centre, fitted.sigma(points), fitted.tie_chance(points)
    return {name: part.variable for name, part in zip(PARTS, parts, strict=True)}


def _rival(rival: Fitted, ds: xr.Dataset, errors: Errors) -> dict[Any, xr.Variable]:
    check_units(
        f"For the other model, {errors.cleaner.name!r}",
        value_units(errors.array.variable),
        rival.schema.units,
    )
    points, broadcast = bind_errors(rival, ds, errors)
    if extra := [dim for dim in broadcast.array.dims if dim not in errors.array.dims]:
        raise ValueError(
            f"The model passed as against varies along {listing(extra)}, and the errors do not. "
            "Select one label of that in the Dataset."
        )
    return {"group": points.groups, **_parts(rival, points)}


def _events(
    fitted: Fitted, ds: xr.Dataset, errors: xr.DataArray, thresholds: Any, forecast: object
) -> tuple[Events, xr.Variable]:
    if forecast is None:
        raise ValueError(
            "Thresholds apply to the observed value, so verify needs the deterministic forecast "
            "too: forecast='<its name>', or forecast=0 for thresholds on the error itself."
        )
    given, values = forecast_argument(fitted, ds, forecast, errors)
    require_dims(given, errors.dims, "forecast")
    stated = (
        thresholds if isinstance(thresholds, xr.DataArray) else plain_array(thresholds, "threshold")
    )
    stated = in_units(unwrapped_array(stated), units_of(given.variable) or fitted.schema.units)
    kinds = "M" if given.dtype.kind == "M" else "fium"
    if (
        stated.dtype.kind not in kinds
        or stated.ndim > 1
        or not stated.size
        or stated.isnull().any()
    ):
        wanted = "dates" if kinds == "M" else "numbers"
        raise ValueError(f"thresholds must be a list of {wanted}, not {thresholds!r:.60}.")
    labels = pd.unique(stated.values.ravel())
    single = any(array.dtype == np.float32 for array in (given, errors))
    rounding = float(np.finfo(np.float32 if single else np.float64).eps)
    return Events(labels, Cleaner("thresholds").numbers(labels), rounding), values.variable


def _cell_labels(
    errors: xr.DataArray, layout: Layout, strata: list[Strata]
) -> tuple[dict[Hashable, int], xr.Coordinates]:
    sizes = {dim: layout.sizes[dim] for dim in layout.kept_dims}
    kept = errors.coords.to_dataset().drop_dims(layout.pooled_dims, errors="ignore")
    for item in strata:
        sizes[item.name] = len(item.labels)
        kept = kept.assign_coords({item.name: item.labels.rename(item.name)})
    return sizes, kept.coords


def _label_of(sizes: dict[Hashable, int], coords: xr.Coordinates, cell: int) -> str:
    places = zip(sizes, np.unravel_index(cell, tuple(sizes.values())), strict=True)
    return ", ".join(
        f"{dim} = {label_at(index_of(coords.to_dataset(), dim), int(at))}" for dim, at in places
    )
