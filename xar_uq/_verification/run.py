"""Run ``verify``: take the data through two passes, and label the result as a report.

The first pass samples the data to choose blocks of time and bins of the inputs. The second scores
every point, and sums the scores by those blocks and bins. Each pass is a reduction over pieces
that fit in memory, in threads or on dask.

A *cell* is a part of the data that has its own scores: one label of each dimension that is not
pooled, and one stratum (group) of each variable in ``by=``. A *slab* is a run of cells that are
reduced together.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table, rows_in_a_piece
from xar_uq._forecast.pairing import checked_errors, error_source_for
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._samples.errors.symptoms import warn_of_faulty_subtraction
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows import survey
from xar_uq._values import census
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.lookup import Names, checked_dataset, index_of, labels_at
from xar_uq._verification import observation_advice, report, wording
from xar_uq._verification.planning import Plan, Planner
from xar_uq._verification.reading import PieceReader
from xar_uq._verification.report import CellResult
from xar_uq._verification.request import Request, build_request
from xar_uq._verification.scoring import Scorer
from xar_uq._verification.statistics.tallies import TallySizes
from xar_uq._verification.strata import Strata

_CELLS_PER_SLAB = 64
# On dask, short cells go into larger slabs of about this many points, which saves tasks.
_POINTS_PER_LAZY_SLAB = 400_000
_MAX_CELLS_PER_LAZY_SLAB = 512
# The bins in the histograms of normal scores: for all the cells together, and the limits for one.
_TOTAL_NORMAL_BINS = 2**17
_MIN_NORMAL_BINS = 1024
_MAX_NORMAL_BINS = 8192


def verify(
    predictor: Predictor,
    ds: xr.Dataset,
    errors: object,
    dims: Names | None,
    by: Any,
    **options: Any,
) -> xr.Dataset:
    """Score a model against errors, and return the report.

    Parameters
    ----------
    predictor : Predictor
        The fitted model.
    ds : xarray.Dataset
        Holds the model's inputs.
    errors : str, xarray.DataArray or None
        Observed − forecast, in the observation's units. None if the model knows the observations.
    dims : str, sequence of str or None
        The dimensions to pool, by default all.
    by : object
        The variables or groupers that divide the points into cells, or None.
    **options
        All of ``against``, ``thresholds``, ``below``, ``forecast`` and ``weights``, as in
        `SigmaModel.verify`.
    """
    target = predictor.schema.target
    ds, forecast = target.with_forecast(checked_dataset(ds), options["forecast"])
    if options["forecast"] is not None:
        options = options | {"forecast": forecast}
    errors, observed = target.read_errors(ds, errors)

    def plan_for(errors_as_read: Errors) -> FirstPass:
        request = build_request(predictor, ds, errors_as_read, dims, by, observed, **options)
        return run_first_pass(request)

    # The pass is repeated if its survey of the values shows that the errors need a repair.
    error_source = error_source_for(predictor, ds, errors)
    first_pass = error_source.survey_and_repair(checked_errors(error_source), plan_for)
    result, cells = run_second_pass(predictor, first_pass)

    scored_errors = first_pass.request.rows.errors
    if observed is None and _may_read_again(ds, scored_errors, cells):
        is_named = isinstance(options["forecast"], str)
        forecast_name = options["forecast"] if is_named else target.forecast
        bounds = predictor.recipe.bounds or Bounds()
        advice = observation_advice.advice_on_observations(ds, scored_errors, forecast_name, bounds)
        result.attrs["summary"] = "\n".join([result.attrs["summary"], *advice])
    return Georeference.of(ds, scored_errors.array).completed(result)


def _may_read_again(ds: xr.Dataset, errors: Errors, cells: list[CellResult | None]) -> bool:
    """Whether to read the data once more for advice: if chunked, only when something is wrong."""
    is_lazy = any(variable.chunks for variable in (errors.array.variable, *ds.variables.values()))
    looks_wrong = any(cell.diagnosis.findings or cell.diagnosis.hints for cell in cells if cell)
    return looks_wrong or not is_lazy


def request_for_calibrated(
    predictor: Predictor,
    ds: xr.Dataset,
    *,
    by: Any = None,
    against: Predictor | xr.DataArray | None = None,
    thresholds: Any = None,
    below: Any = None,
) -> Request:
    """The request to verify a model from ``calibrate`` on all its observations in ``ds``.

    All dimensions are pooled, with equal weights. The keywords are as in `SigmaModel.verify`.
    """
    errors, observed = predictor.schema.target.read_errors(ds, None)
    return build_request(
        predictor,
        ds,
        errors=checked_errors(error_source_for(predictor, ds, errors)),
        dims=None,
        by=by,
        observed=observed,
        against=against,
        thresholds=thresholds,
        below=below,
        forecast=None,
        weights=None,
    )


class FirstPass(NamedTuple):
    """A request, with what the first pass found."""

    request: Request
    plans: list[Plan]  # for each slab, the edges of its cells' blocks and bins
    survey: survey.Survey  # a census of missing and odd values among the errors and the weights


def run_first_pass(request: Request) -> FirstPass:
    """Survey the errors and the weights, and choose each cell's blocks and bins."""
    rows = request.rows
    planner = Planner(rows.reader, list(rows.columns), rows.axes, request.source)
    reduction = reducing.Reduction(planner.read, planner.merge, planner.finish)
    plans, surveys = zip(*_reduce_slabs(rows.columns, rows.reader, reduction), strict=True)
    return FirstPass(request, list(plans), survey.merge(list(surveys)))


def run_second_pass(
    predictor: Predictor, first_pass: FirstPass
) -> tuple[xr.Dataset, list[CellResult | None]]:
    """Score the points. Return the report with its summary, and each cell's result.

    The scores come from the request. ``predictor`` gives the units, and says what advice can help.
    """
    request = first_pass.request
    rows = request.rows
    error_name = rows.reader.error_cleaner.name
    weight_name = rows.reader.weight_cleaner.name
    error_census, weight_census = first_pass.survey.columns
    census.check_weights(weight_name, weight_census)
    census.warn_of_values({error_name: error_census, weight_name: weight_census})
    warn_of_faulty_subtraction(rows.errors, first_pass.survey)

    largest_weight = max([weight_census.maximum, *weight_census.suspected_fills])
    reader = replace(rows.reader, weight_unit=largest_weight if largest_weight > 0 else 1.0)
    cells, properscoring_difference = _score_cells(request, reader, first_pass.plans)
    if not any(cells):
        raise ValueError(f"No point has both {error_name!r} and a σ, so nothing can be verified.")

    sizes, coords = _cell_dimensions(rows.errors.array, reader.layout, rows.strata)
    result = report.assemble(
        cells,
        sizes,
        coords,
        units=predictor.schema.target.units,
        properscoring_difference=properscoring_difference,
        has_rival=request.has_rival,
        events=request.events,
    )
    schema = predictor.schema
    used_by_model = {item.name for item in schema.inputs} | set(schema.groups.sizes)
    unknown_groupers = [item.source for item in rows.strata if item.source not in used_by_model]
    label_of_cell = partial(_cell_label, sizes, coords) if sizes else None
    lines = [wording.summary(cells, label_of_cell, predictor.recipe, unknown_groupers)]
    if request.events:
        lines += wording.event_lines(cells, request.events.names)
    return result.assign_attrs(summary="\n".join(lines)), cells


def _score_cells(
    request: Request, reader: PieceReader, plans: list[Plan]
) -> tuple[list[CellResult | None], float]:
    """Each cell's result in C order, and the largest difference from properscoring's CRPS."""
    ranges = request.rows.axes.ranges
    columns = request.rows.columns | request.scoring_columns
    event_names = request.events.names if request.events else []
    cell_count = reader.layout.cell_count * math.prod(reader.strata_counts)
    normal_bins = _TOTAL_NORMAL_BINS // cell_count // 2 * 2  # even, so that zero is an edge
    normal_bins = min(max(normal_bins, _MIN_NORMAL_BINS), _MAX_NORMAL_BINS)
    few_times = reader.layout.time_axis.has_few_times
    make_scorer = partial(
        Scorer,
        reader=reader,
        column_names=list(columns),
        axes=request.rows.axes,
        source=request.source,
        sizes=TallySizes(normal_bins, int(ranges.offsets[-1]), len(event_names)),
        conclude=partial(report.conclude_cell, ranges, event_names, few_times),
    )
    scorers = [make_scorer(plan=plan) for plan in plans]
    reductions = [
        reducing.Reduction(scorer.read, scorer.merge, scorer.finish) for scorer in scorers
    ]
    slabs, differences = zip(*_reduce_slabs(columns, reader, reductions), strict=True)
    return [cell for slab in slabs for cell in slab], max(differences)


def _reduce_slabs(
    columns: dict[Any, xr.Variable],
    reader: PieceReader,
    reduction: reducing.Reduction | list[reducing.Reduction],
) -> list[Any]:
    """Reduce the columns to a result for each slab, by one reduction or by one for each slab."""
    layout = reader.layout
    table = Table.of(list(columns.values()), layout.sizes)
    strata = math.prod(reader.strata_counts)
    # A slab's size counts labels of the kept dimensions, each of which has all the strata.
    slab_size = _CELLS_PER_SLAB // strata
    if table.is_lazy and strata == 1:
        lazy_size = min(_POINTS_PER_LAZY_SLAB // layout.rows_per_cell, _MAX_CELLS_PER_LAZY_SLAB)
        slab_size = max(slab_size, lazy_size)
    slab_size = max(1, min(layout.cell_count, slab_size))
    rows_per_piece = 4 * rows_in_a_piece(len(columns)) // slab_size
    return reducing.reduce(table, layout.kept_axes, slab_size, rows_per_piece, reduction)


def _cell_dimensions(
    errors: xr.DataArray, layout: Layout, strata: list[Strata]
) -> tuple[dict[Hashable, int], xr.Coordinates]:
    """The sizes and coordinates of the cells: the kept dimensions, then one for each grouper."""
    sizes = {dim: layout.sizes[dim] for dim in layout.kept_dims}
    labels = errors.coords.to_dataset().drop_dims(layout.pooled_dims, errors="ignore")
    for item in strata:
        sizes[item.name] = len(item.labels)
        labels = labels.assign_coords({item.name: item.labels.rename(item.name)})
        labels[item.name].attrs = {"long_name": str(item.source or item.name)}
    return sizes, labels.coords


def _cell_label(sizes: dict[Hashable, int], coords: xr.Coordinates, cell: int) -> str:
    """Name the cell at a flat index, as in "station = hill, month = 3"."""
    indexes = {dim: index_of(coords.to_dataset(), dim) for dim in sizes}
    labels = labels_at(sizes, indexes, cell)
    return ", ".join(f"{dim} = {label}" for dim, label in zip(sizes, labels, strict=True))
