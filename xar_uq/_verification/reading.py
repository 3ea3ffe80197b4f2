"""Read the points of a piece that can be scored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import Where, flat, shape_of
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.categories import Reader
from xar_uq._values.cleaning import Cleaner


class ScorablePoints(NamedTuple):
    """Points with an error, a weight, every input and a fitted group; along the last axis."""

    place: Array  # in the piece, flattened
    cell: Array  # counted from the first of the slab
    time: Array
    row: Array  # unique among the rows of a cell
    error: Array
    weight: Array
    group: Array
    inputs: Array  # a row per input
    stored_sigma: Array  # if the points come with their σ; otherwise NaN


@dataclass(frozen=True, eq=False)
class PieceReader:
    """Reads the columns "error", "weight", "group", ("by", i) and ("input", i).

    There may also be "forecast" and "stored sigma".
    """

    layout: Layout
    errors: Cleaner
    weights: Cleaner
    inputs: list[Reader]
    fitted: Array  # whether each group has a fit, and last the unknown one
    strata: tuple[int, ...]  # the label count of each grouper
    gaps: bool  # whether points that lack inputs count, with NaN there
    weight_unit: float = 1.0  # keeps squares of weights within range

    def cells_in(self, where: Where) -> int:
        return math.prod(shape_of(where[: self.layout.kept])) * math.prod(self.strata)

    def __call__(self, where: Where, columns: Mapping[Any, Array]) -> ScorablePoints:
        shape, times = shape_of(where), self.layout.times(where)
        usable, stratum = np.broadcast_to(self.fitted[columns["group"]], shape).copy(), np.array(0)
        for place, count in enumerate(self.strata):
            usable &= columns["by", place] >= 0
            stratum = stratum * count + columns["by", place].astype(np.intp)
        readers: dict[Any, Reader] = {("input", i): reader for i, reader in enumerate(self.inputs)}
        numbers = {}
        for key, reader in (readers | {"error": self.errors, "weight": self.weights}).items():
            numbers[key], missing = reader(columns[key])
            if missing is not None and self.gaps and key in readers:
                numbers[key] = np.where(missing, np.nan, numbers[key])
            elif missing is not None:
                usable &= ~missing
        usable &= numbers["weight"] > 0
        if "forecast" in columns:
            usable &= np.isfinite(columns["forecast"])
        places = usable.ravel().nonzero()[0]

        def kept(array: Array, dtype: type = np.float64) -> Array:
            return flat(array, shape)[places].astype(dtype, copy=False)

        cell, row = np.divmod(places, times.size)
        return ScorablePoints(
            place=places,
            cell=cell * math.prod(self.strata) + kept(stratum, np.intp),
            time=times[row],
            row=self.layout.row_numbers(where)[row],
            error=kept(numbers["error"]),
            weight=kept(numbers["weight"]) / self.weight_unit,
            group=kept(columns["group"], np.intp),
            inputs=np.array([kept(numbers[key]) for key in readers]).reshape(
                len(readers), places.size
            ),
            stored_sigma=kept(columns.get("stored sigma", np.array(np.nan))),
        )
