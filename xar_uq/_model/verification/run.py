"""Take the data through the two passes of ``verify``, and label the result."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._maths.tallies import Sizes
from xar_uq._model.fitted import Fitted
from xar_uq._model.outcomes import (
    errors_for,
    with_hidden_fills,
)
from xar_uq._model.verification import report, wording
from xar_uq._model.verification.planning import Plan, Planner
from xar_uq._model.verification.reading import PieceReader
from xar_uq._model.verification.request import Request, request_of
from xar_uq._model.verification.scoring import Scorer
from xar_uq._samples import oddities, reducing, survey
from xar_uq._samples.labels import Names, index_of, label_at
from xar_uq._samples.layout import Layout
from xar_uq._samples.strata import Strata
from xar_uq._samples.symptoms import warn_of_derivation
from xar_uq._samples.tiling import Table, rows_at_once
from xar_uq._samples.timeline import has_few_times

_CELLS_AT_ONCE = 64


def verify(
    fitted: Fitted, ds: xr.Dataset, errors: object, dims: Names | None, by: Any, **options: Any
) -> xr.Dataset:
    """``options`` are those of `request_of`."""
    request = request_of(fitted, ds, errors_for(fitted, ds, errors), dims, by, **options)
    plans, found = _plan(request)
    if repaired := with_hidden_fills(fitted, ds, errors, request.errors, found):
        request = request_of(fitted, ds, repaired, dims, by, **options)
        plans, found = _plan(request)
    reader, (error_column, weight_column) = request.reader, found.columns
    oddities.check_weights(reader.weights.name, weight_column)
    oddities.warn_of_values({reader.errors.name: error_column, reader.weights.name: weight_column})
    warn_of_derivation(request.errors, found)

    array, layout = request.errors.array, reader.layout
    few_times = has_few_times(array, ds, layout.timeline, layout.pooled_dims, fitted.schema.dims)
    heaviest = max([weight_column.most, *weight_column.suspects])
    reader = replace(reader, weight_unit=heaviest if heaviest > 0 else 1.0)
    cells, difference = _score(replace(request, reader=reader), plans, few_times)
    if not any(cells):
        raise ValueError(
            f"No point has both {reader.errors.name!r} and a σ, so nothing can be verified."
        )

    shape, coords = _cell_labels(array, layout, request.strata)
    result = report.assemble(
        cells,
        shape,
        coords,
        units=fitted.schema.units,
        difference=difference,
        against=request.rival is not None,
        thresholds=request.events.labels if request.events else None,
    )
    known = {item.name for item in fitted.schema.inputs} | set(fitted.schema.groups.sizes)
    foreign = [item.source for item in request.strata if item.source not in known]
    label_of = partial(_label_of, shape, coords) if shape else None
    return result.assign_attrs(summary=wording.summary(cells, label_of, fitted.recipe, foreign))


def _plan(request: Request) -> tuple[list[Plan], survey.Survey]:
    """Each slab's plan, and the survey of the errors and the weights."""
    planner = Planner(request.reader, list(request.stored), request.axes)
    reduction = reducing.Reduction(planner.read, planner.merge, planner.finish)
    plans, surveys = zip(*_reduce(request.stored, request.reader, reduction), strict=True)
    return list(plans), survey.merge(list(surveys))


def _score(
    request: Request, plans: list[Plan], few_times: bool
) -> tuple[list[report.Cell | None], float]:
    """The cells in C order, and the largest difference from properscoring."""
    reader = request.reader
    ranges = request.axes.ranges
    columns = request.stored | request.predicted
    few = reader.layout.cells * math.prod(reader.strata) <= _CELLS_AT_ONCE
    scorer = partial(
        Scorer,
        reader=reader,
        names=list(columns),
        axes=request.axes,
        constants=np.array([f.constant_sigma if f else np.nan for f in request.axes.fitted.fits]),
        sizes=Sizes(8192 if few else 1024, int(ranges.offsets[-1])),
        rival=request.rival,
        events=request.events,
        conclude=partial(report.conclude, ranges, few_times),
    )
    scorers = (scorer(plan=plan) for plan in plans)
    reductions = [reducing.Reduction(s.read, s.merge, s.finish) for s in scorers]
    slabs, differences = zip(*_reduce(columns, reader, reductions), strict=True)
    return [cell for slab in slabs for cell in slab], max(differences)


def _reduce(
    columns: dict[Any, xr.Variable],
    reader: PieceReader,
    reduction: reducing.Reduction | list[reducing.Reduction],
) -> list[Any]:
    layout, table = reader.layout, Table.of(list(columns.values()), reader.layout.sizes)
    cells = max(1, min(layout.cells, _CELLS_AT_ONCE // math.prod(reader.strata)))
    rows = 4 * rows_at_once(len(columns)) // cells
    return reducing.reduce(table, layout.kept, cells, rows, reduction)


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
