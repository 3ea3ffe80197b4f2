"""A nearest-neighbour test of whether a point's inputs lie among the training data.

It finds holes in the data that show only in three or more inputs together. A point is *covered* if
at least five training rows lie within a radius of it, in the space of the standardised inputs. The
radius is set by cross-validation during the fit. To keep a saved model small, the training rows are
rounded to a grid and thinned where they are crowded.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, occurrences
from xar_uq._base.fields import Saved
from xar_uq._base.threads import thread_map
from xar_uq._maths.blocks import FOLDS, folds_of
from xar_uq._maths.hashing import hash_rows
from xar_uq._stages.contract.sample import Sample

# Grids over pairs serve for fewer inputs, and with more inputs the data are sparse everywhere.
_INPUT_COUNTS = range(3, 9)
_MIN_ROWS = 1000
_NEIGHBOURS = 5  # as many rows as can be dismissed as outliers
_MAX_ENTRIES = 20_000  # bounds the size of a saved file
_TESTED_ROWS = 3000  # bounds the time that is spent on choosing the radius
_GRID_STEP = 0.125  # in standard deviations of an input
_REGION_WIDTH = 6  # in grid steps; rows are thinned within cubes of this width
_SHORT_RADIUS = 0.5  # in standard deviations
_MAX_DISTANCE = 1e3  # in grid steps; it stands for infinity, so that quantiles stay finite


@dataclass(frozen=True, eq=False)
class Cover:
    """The training rows' positions on a grid, and the radius within which a point needs five.

    Attributes
    ----------
    cells : (entry, coordinate) of int8
        The grid cell of each training row that is kept. A cell may be listed several times.
    radius : float
        In grid steps.
    """

    cells: Annotated[Array, Saved("cells", "entry", "column")]
    radius: Annotated[float, Saved("radius")]

    @classmethod
    def of(cls, sample: Sample) -> Self | None:
        """Build the test from training rows; None if the numbers of rows or inputs do not suit it.

        The radius covers 49 in 50 rows that are held out at random, and 7 in 8 that are held out in
        blocks of time. While it is short, it grows to cover 999 in 1,000 at random, or chance would
        speckle a sparse tail with unsupported points.
        """
        input_count = sum(item.kind != "category" for item in sample.table.inputs)
        if input_count not in _INPUT_COUNTS or len(sample.table) < _MIN_ROWS:
            return None
        rng = np.random.default_rng(0)
        points = _grid_coordinates(sample.table)
        cells = np.rint(points).astype(np.int8)
        row_count = len(cells)
        kept_rows = _thin_crowded_regions(cells, rng)

        def radii_to_cover(folds: Array, rows: Array, *shares: float) -> Array:
            """Find the radii that cover such shares of ``rows``, given the folds (row,) of all."""
            tested_rows = rows[:: 1 + rows.size // _TESTED_ROWS]

            def distances_to_other_folds(fold: int) -> Array:
                rows_outside = kept_rows[folds[kept_rows] != fold]
                rows_inside = tested_rows[folds[tested_rows] == fold]
                return cls(cells[rows_outside], math.inf).distances(points[rows_inside])

            by_fold = thread_map(distances_to_other_folds, np.unique(folds[tested_rows]).tolist())
            return np.quantile(np.minimum(np.concatenate(by_fold), _MAX_DISTANCE), shares)

        (radius_in_blocks,) = radii_to_cover(folds_of(sample.blocks), np.arange(row_count), 7 / 8)

        random_folds = rng.integers(FOLDS, size=row_count)
        # Each fold needs a tree of its own, so only as many are tested as give enough rows.
        rows_to_test = np.flatnonzero(random_folds < FOLDS * _TESTED_ROWS / row_count)
        radius_for_most, radius_for_all = radii_to_cover(random_folds, rows_to_test, 0.98, 0.999)

        short_radius = min(radius_for_all, _SHORT_RADIUS / _GRID_STEP)
        cell_diagonal = math.sqrt(cells.shape[1])
        radius = max(radius_in_blocks, radius_for_most, short_radius, cell_diagonal)
        kept_cells = cells[kept_rows]
        sorted_cells = kept_cells[np.lexsort(kept_cells.T)]  # which keeps no trace of time order
        return cls(sorted_cells, float(radius))

    def covers(self, table: InputTable) -> Array:
        """Whether each row of inputs has enough training rows within the radius, as (row,)."""
        return np.isfinite(self.distances(_grid_coordinates(table)))

    def distances(self, points: Array) -> Array:
        """Measure how far points, (row, coordinate), are from their fifth-nearest training row.

        The result is (row,), in grid steps, and is infinite beyond the radius.
        """
        distances, _ = self._tree.query(points, [_NEIGHBOURS], distance_upper_bound=self.radius)
        return np.asarray(distances[:, 0])

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.cells, leafsize=32, balanced_tree=False)


def _grid_coordinates(table: InputTable) -> Array:
    """Convert inputs to (row, coordinate) in grid steps, leaving out any categories.

    A number is standardised. An angle lies on a circle whose two coordinates have unit variance.
    """
    coordinates: list[Array] = []
    for column, item in enumerate(table.inputs):
        if item.kind == "category":
            continue
        values = table.scaled(column)
        if item.period:
            coordinates += [np.cos(values) * 2**0.5, np.sin(values) * 2**0.5]
        else:
            coordinates.append(values)
    return np.array(coordinates).T / _GRID_STEP


def _thin_crowded_regions(cells: Array, rng: np.random.Generator) -> Array:
    """Choose rows of ``cells``, (row, coordinate), to keep, and return their indices.

    All are kept in sparse regions, and equally many in each of the crowded ones.
    """
    shuffled_rows = rng.permutation(len(cells))
    regions = hash_rows(list((cells[shuffled_rows] // _REGION_WIDTH).T))
    rank_in_region = occurrences(regions)
    return np.asarray(shuffled_rows[rank_in_region.argsort(kind="stable")[:_MAX_ENTRIES]])
