"""Take the data through the two passes of ``verify``, and label the result."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table, rows_at_once
from xar_uq._forecast.pairing import (
    checked_errors,
    source_for,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._samples.errors.symptoms import warn_of_derivation
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows import survey
from xar_uq._values import census
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.lookup import Names, checked_dataset, index_of, label_of
from xar_uq._verification import piling, report, wording
from xar_uq._verification.planning import Plan, Planner
from xar_uq._verification.reading import PieceReader
from xar_uq._verification.request import Request, request_of
from xar_uq._verification.scoring import Scorer
from xar_uq._verification.statistics.tallies import Sizes
from xar_uq._verification.strata import Strata

_CELLS_AT_ONCE, _MOST_CELLS, _POINTS_AT_ONCE = 64, 512, 400_000
_FINE_BINS, _FINE_PER_CELL = 2**17, (1024, 8192)  # in the histograms of normal scores


def verify(
    predictor: Predictor,
    ds: xr.Dataset,
    errors: object,
    dims: Names | None,
    by: Any,
    **options: Any,
) -> xr.Dataset:
    """``options`` are those of `request_of`."""
    target = predictor.schema.target
    ds, forecast = target.with_forecast(checked_dataset(ds), options["forecast"])
    options = options | {"forecast": None if options["forecast"] is None else forecast}
    errors, observed = target.read_errors(ds, errors)
    source = source_for(predictor, ds, errors)
    planned = source.surveyed(
        checked_errors(source),
        lambda given: plan(request_of(predictor, ds, given, dims, by, observed, **options)),
    )
    result, cells = scored(predictor, planned)
    # Chunked data are read once more only if something is wrong.
    is_lazy = any(
        variable.chunks
        for variable in (planned.request.rows.errors.array.variable, *ds.variables.values())
    )
    doubtful = any(cell and cell.diagnosis.findings + cell.diagnosis.hints for cell in cells)
    if (doubtful or not is_lazy) and observed is None:
        given = options["forecast"]
        name = given if isinstance(given, str) else predictor.schema.target.forecast
        remarks = piling.remarks(
            ds, planned.request.rows.errors, name, predictor.recipe.bounds or Bounds()
        )
        result.attrs["summary"] = "\n".join([result.attrs["summary"], *remarks])
    return Georeference.of(ds, planned.request.rows.errors.array).completed(result)


def request_for(
    predictor: Predictor,
    ds: xr.Dataset,
    *,
    by: Any = None,
    against: Predictor | xr.DataArray | None = None,
    thresholds: Any = None,
    below: Any = None,
) -> Request:
    """The request for all the points of a calibrated model's own observations."""
    errors, observed = predictor.schema.target.read_errors(ds, None)
    given = checked_errors(source_for(predictor, ds, errors))
    options = {"thresholds": thresholds, "below": below, "forecast": None, "weights": None}
    return request_of(predictor, ds, given, None, by, observed, against=against, **options)


class Planned(NamedTuple):
    request: Request
    plans: list[Plan]  # one per slab
    survey: survey.Survey  # of the errors and the weights


def plan(request: Request) -> Planned:
    """The first pass."""
    rows = request.rows
    planner = Planner(rows.reader, list(rows.columns), rows.axes, request.source)
    reduction = reducing.Reduction(planner.read, planner.merge, planner.finish)
    plans, surveys = zip(*_reduce(rows.columns, rows.reader, reduction), strict=True)
    return Planned(request, list(plans), survey.merge(list(surveys)))


def scored(predictor: Predictor, planned: Planned) -> tuple[xr.Dataset, list[report.Cell | None]]:
    """The second pass: the report, and its cells. ``predictor`` says what advice can help."""
    request, plans, found = planned
    rows, reader, (error_column, weight_column) = request.rows, request.rows.reader, found.columns
    census.check_weights(reader.weights.name, weight_column)
    census.warn_of_values({reader.errors.name: error_column, reader.weights.name: weight_column})
    warn_of_derivation(rows.errors, found)

    heaviest = max([weight_column.most, *weight_column.suspects])
    reader = replace(reader, weight_unit=heaviest if heaviest > 0 else 1.0)
    cells, difference = _score(request, reader, plans)
    if not any(cells):
        raise ValueError(
            f"No point has both {reader.errors.name!r} and a σ, so nothing can be verified."
        )

    shape, coords = _cell_labels(rows.errors.array, reader.layout, rows.strata)
    result = report.assemble(
        cells,
        shape,
        coords,
        units=predictor.schema.target.units,
        difference=difference,
        against=request.has_rival,
        events=request.events,
    )
    known = {item.name for item in predictor.schema.inputs} | set(predictor.schema.groups.sizes)
    foreign = [item.source for item in rows.strata if item.source not in known]
    name_of = partial(_label_of, shape, coords) if shape else None
    lines = [wording.summary(cells, name_of, predictor.recipe, foreign)]
    lines += wording.events(cells, request.events.names) if request.events else []
    return result.assign_attrs(summary="\n".join(lines)), cells


def _score(
    request: Request, reader: PieceReader, plans: list[Plan]
) -> tuple[list[report.Cell | None], float]:
    """The cells in C order, and the largest difference from properscoring."""
    ranges, columns = request.rows.axes.ranges, request.rows.columns | request.columns
    cells = reader.layout.cells * math.prod(reader.strata)
    fine = min(max(_FINE_BINS // cells // 2 * 2, _FINE_PER_CELL[0]), _FINE_PER_CELL[1])
    events = request.events.names if request.events else []
    scorer = partial(
        Scorer,
        reader=reader,
        names=list(columns),
        axes=request.rows.axes,
        source=request.source,
        sizes=Sizes(fine, int(ranges.offsets[-1]), len(events)),
        conclude=partial(report.conclude, ranges, events, reader.layout.time_axis.has_few_times),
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
    strata = math.prod(reader.strata)
    short = _POINTS_AT_ONCE // layout.rows if table.lazy and strata == 1 else 0  # saves tasks
    cells = max(1, min(layout.cells, max(_CELLS_AT_ONCE // strata, min(short, _MOST_CELLS))))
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
        kept[item.name].attrs = {"long_name": str(item.source or item.name)}
    return sizes, kept.coords


def _label_of(sizes: dict[Hashable, int], coords: xr.Coordinates, cell: int) -> str:
    indexes = {dim: index_of(coords.to_dataset(), dim) for dim in sizes}
    pairs = zip(sizes, label_of(sizes, indexes, cell), strict=True)
    return ", ".join(f"{dim} = {label}" for dim, label in pairs)
