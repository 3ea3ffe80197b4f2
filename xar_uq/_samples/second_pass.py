"""Plan the second pass over the training data, which gathers each group's usable rows.

A *group* is a part of the data, such as one lead, that has a model of its own. The plan says how
each column's stored values become numbers, and how rows are sampled if they exceed ``max_rows``.
"""

from typing import Any

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._chunks.tiling import Table
from xar_uq._samples.first_pass import FirstPass
from xar_uq._samples.rows import sampling
from xar_uq._samples.rows.collecting import ERRORS, FIRST_INPUT, WEIGHTS, Collector
from xar_uq._samples.schema import reader_for
from xar_uq._stages.contract.held_out import MAX_CONSECUTIVE_ROWS
from xar_uq._stages.contract.options import Options
from xar_uq._values import census
from xar_uq._values.categories import Reader
from xar_uq._values.cleaning import Cleaner

_MIN_LATEST_ROWS = 20_000  # kept without gaps beside a sample, however small the budget is
# Local corrections may have a larger sample than the budget, to give each series so many rows.
_ROWS_PER_SERIES = 100
_MAX_LOCAL_VALUES = 40_000_000  # rows × columns of that sample, which bounds its memory
_EXTRA_COLUMNS = 4  # allowed for in that bound, beside the errors, the weights and the inputs


def training_table(
    surveyed: FirstPass, input_columns: dict[Input, int], extra_columns: list[xr.Variable]
) -> Table:
    """The table for the second pass: the errors, the weights, the inputs, and further columns."""
    used_columns = [ERRORS, WEIGHTS, *input_columns.values()]
    arrays = [surveyed.table.arrays[column] for column in used_columns]
    arrays += Table.of(extra_columns, surveyed.layout.sizes).arrays
    return Table(arrays, surveyed.table.shape)


def column_readers(
    surveyed: FirstPass,
    input_columns: dict[Input, int],
    derived_count: int,
    context_names: list[str],
) -> list[Reader | None]:
    """For each column of the second pass, what cleans it, or None if it can be used as it is.

    The inputs are followed by ``derived_count`` columns for local corrections or a blend, and then
    by the named columns of the context.
    """
    readers_by_column: dict[int, Reader] = {
        ERRORS: surveyed.errors.cleaner,
        WEIGHTS: surveyed.weight_cleaner,
    }
    for item, column in input_columns.items():
        readers_by_column[column] = reader_for(item, surveyed.candidates[item.name])

    readers: list[Reader | None] = []
    for column, reader in readers_by_column.items():
        is_clean = _is_clean(reader, surveyed.table.arrays[column], surveyed.survey.columns[column])
        readers.append(None if is_clean else reader)
    readers += [None] * derived_count
    # A row without a forecast is unusable, and it takes a reader to find that out.
    readers += [Cleaner(name) if name == "forecast" else None for name in context_names]
    return readers


def _is_clean(reader: Reader, array: Any, summary: census.ColumnSummary) -> bool:
    """Whether a stored column holds floats that are not packed, and of which none is missing."""
    is_unpacked = isinstance(reader, Cleaner) and not reader.packing
    return is_unpacked and array.dtype in (np.float32, np.float64) and summary.valid == summary.size


def make_collector(
    options: Options,
    surveyed: FirstPass,
    input_columns: dict[Input, int],
    readers: list[Reader | None],
    series_count: int,
) -> Collector:
    """Settle how many rows the second pass keeps, and how it samples them.

    ``series_count`` is the number of series for whose local corrections the budget may be raised.
    """
    budget = options.max_rows
    end_of_inputs = FIRST_INPUT + len(input_columns)
    rows_in_memory = _MAX_LOCAL_VALUES // (end_of_inputs + _EXTRA_COLUMNS)
    raised_budget = max(budget, min(_ROWS_PER_SERIES * series_count, rows_in_memory))
    sampler = None
    if surveyed.layout.rows_per_cell > budget:
        sampler = make_sampler(surveyed, input_columns, raised_budget, options.seed)

    latest_count = max(budget, _MIN_LATEST_ROWS) if options.follows_time else 0
    if options.delay is not None:
        latest_count = min(latest_count, MAX_CONSECUTIVE_ROWS)
    input_range = range(FIRST_INPUT, end_of_inputs)
    return Collector(
        layout=surveyed.layout,
        readers=readers,
        sampler=sampler,
        optional_columns=input_range if options.allows_missing_inputs else range(0),
        latest_count=latest_count,
        pooled_budget=budget if raised_budget > budget else None,
    )


def make_sampler(
    surveyed: FirstPass, input_columns: dict[Input, int], budget: int, seed: int
) -> sampling.Sampler:
    """Make the rule that samples ``budget`` rows of each group, and tell it which values are rare.

    The survey has a column for every candidate, and the second pass only for the inputs that stay.
    ``input_columns`` gives each input's column in the survey.
    """
    summaries = surveyed.survey.columns
    samples = surveyed.survey.sample
    usual_values: sampling.UsualValues = {
        ERRORS: sampling.usual_range(summaries[ERRORS], samples[ERRORS])
    }
    for column, (item, survey_column) in enumerate(input_columns.items(), start=FIRST_INPUT):
        sample = samples[survey_column]
        if item.categories is not None:
            usual_values[column] = sampling.usual_codes(item.categories, sample)
        elif item.period is None:  # no angle lies far out
            usual_values[column] = sampling.usual_range(summaries[survey_column], sample)

    # The extremes leave out values that look like fills, so those must be absent too.
    weight_summary = summaries[WEIGHTS]
    weights_are_equal = (
        weight_summary.minimum == weight_summary.maximum and not weight_summary.suspected_fills
    )
    weights = None if weights_are_equal else samples[WEIGHTS]
    used_columns = {ERRORS, WEIGHTS, *input_columns.values()}
    usable_counts = surveyed.survey.complete_rows(used_columns, surveyed.layout.cell_count)
    return sampling.Sampler.of(budget, seed, usable_counts, weights, usual_values)
