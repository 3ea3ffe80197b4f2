"""Pick out the points that can be scored from one piece of the data, as flat arrays.

Both passes of verification read the data a *piece* (a part that fits in memory) at a time. A piece
is located by ``where``, a slice along each dimension. Its leading dimensions are kept in the
report, and the rest are pooled. A *cell*, which has its own scores, is one label of each kept
dimension together with one stratum, or group, of each variable in ``by=``. A *slab* is a run of
cells that are processed together.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import PieceSlices, broadcast_flat, shape_of_piece
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.categories import Reader
from xar_uq._values.cleaning import Cleaner


class ScorablePoints(NamedTuple):
    """The points of a piece that have an error, a weight, the inputs needed and a fitted group.

    Attributes
    ----------
    flat_index : (point,)
        The point's index in the flattened piece.
    cell : (point,)
        The index of the point's cell, counted from the first cell of the slab.
    time : (point,)
        The point's rank in time.
    row : (point,)
        A number that is unique among the points of a cell, however the data are chunked.
    error : (point,)
        Observed − forecast, on the model's scale.
    weight : (point,)
        Positive.
    group : (point,)
        The index of the group whose model forecasts the point.
    inputs : (input, point)
        A category is given as its code, and a missing input as NaN.
    stored_sigma : (point,)
        σ, if the points come with it, as in a backtest; otherwise NaN.
    """

    flat_index: Array
    cell: Array
    time: Array
    row: Array
    error: Array
    weight: Array
    group: Array
    inputs: Array
    stored_sigma: Array


@dataclass(frozen=True, eq=False)
class PieceReader:
    """Turns the stored columns of a piece into `ScorablePoints`.

    Attributes
    ----------
    layout : Layout
        The order of the dimensions, and which of them are kept.
    error_cleaner, weight_cleaner : Cleaner
        Each turns stored values into numbers, and says which are missing.
    input_readers : list of Reader
        One for each input, which does the same for numbers or categories.
    is_fitted : (group + 1,)
        Whether each group has a model. The last entry, False, is for a group that is unknown.
    strata_counts : tuple of int
        The number of strata of each variable in ``by=``.
    allows_missing_inputs : bool
        Whether a point that lacks an input is scored.
    weight_unit : float
        The weights are divided by this, which keeps their squares within range.
    """

    layout: Layout
    error_cleaner: Cleaner
    weight_cleaner: Cleaner
    input_readers: list[Reader]
    is_fitted: Array
    strata_counts: tuple[int, ...]
    allows_missing_inputs: bool
    weight_unit: float = 1.0

    def cells_in(self, where: PieceSlices) -> int:
        """The number of cells that a piece spans."""
        return math.prod(shape_of_piece(where[: self.layout.kept_axes])) * math.prod(
            self.strata_counts
        )

    def __call__(self, where: PieceSlices, columns: Mapping[Any, Array]) -> ScorablePoints:
        """Read the piece at ``where``.

        ``columns`` holds arrays that broadcast to the piece's shape, under the keys "error",
        "weight", "group", ("by", i) and ("input", i). It may also hold "forecast" and
        "stored sigma".
        """
        shape = shape_of_piece(where)
        is_usable = np.broadcast_to(self.is_fitted[columns["group"]], shape).copy()

        stratum = np.array(0)  # a flat index over all the variables in by=
        for variable, count in enumerate(self.strata_counts):
            codes = columns["by", variable]
            is_usable &= codes >= 0
            stratum = stratum * count + codes.astype(np.intp)

        inputs = []
        for column, read_input in enumerate(self.input_readers):
            values, is_missing = read_input(columns["input", column])
            if is_missing is not None and self.allows_missing_inputs:
                values = np.where(is_missing, np.nan, values)
            elif is_missing is not None:
                is_usable &= ~is_missing
            inputs.append(values)

        errors, error_is_missing = self.error_cleaner(columns["error"])
        weights, weight_is_missing = self.weight_cleaner(columns["weight"])
        for is_missing in error_is_missing, weight_is_missing:
            if is_missing is not None:
                is_usable &= ~is_missing
        is_usable &= weights > 0
        if "forecast" in columns:
            is_usable &= np.isfinite(columns["forecast"])
        indices = is_usable.ravel().nonzero()[0]

        def at_points(array: Array, dtype: type = np.float64) -> Array:
            return broadcast_flat(array, shape)[indices].astype(dtype, copy=False)

        times = self.layout.time_ranks(where)
        kept_index, pooled_index = np.divmod(indices, times.size)
        input_table = np.array([at_points(values) for values in inputs])
        return ScorablePoints(
            flat_index=indices,
            cell=kept_index * math.prod(self.strata_counts) + at_points(stratum, np.intp),
            time=times[pooled_index],
            row=self.layout.row_numbers(where)[pooled_index],
            error=at_points(errors),
            weight=at_points(weights) / self.weight_unit,
            group=at_points(columns["group"], np.intp),
            inputs=input_table.reshape(len(inputs), indices.size),  # even if there are none
            stored_sigma=at_points(columns.get("stored sigma", np.array(np.nan))),
        )
