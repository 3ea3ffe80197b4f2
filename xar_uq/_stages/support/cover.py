"""Holes that show only in several inputs together: a point must have training rows near it."""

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

_INPUTS, _FROM_ROWS = range(3, 9), 1000  # pairs serve for fewer inputs; with more, all is sparse
_NEIGHBOURS = 5  # as many rows as can be dismissed as wild
_MOST_CELLS, _TRIED_ROWS = 20_000, 3000  # bound the file's size, and the time
_STEP, _SHORT = 0.125, 0.5  # in standard deviations: the grid's step; a short radius


@dataclass(frozen=True, eq=False)
class Cover:
    """The grid cells that held training rows, each listed once for every row up to a few."""

    cells: Annotated[Array, Saved("cells", "entry", "column")]  # of int8
    radius: Annotated[float, Saved("radius")]  # in steps of the grid

    @classmethod
    def of(cls, sample: Sample) -> Self | None:
        """The radius covers 49 in 50 rows held out singly, and 7 in 8 held out in blocks.

        If that is short, it goes on to cover 999 in 1,000, or chance would speckle a sparse tail.
        """
        count = sum(item.kind != "category" for item in sample.table.inputs)
        if count not in _INPUTS or len(sample.table) < _FROM_ROWS:
            return None
        points, rng = _points(sample.table), np.random.default_rng(0)
        cells = np.rint(points).astype(np.int8)
        kept = _thinned(cells, rng)

        def needed(folds: Array, among: Array, *shares: float) -> Array:
            tried = among[:: 1 + among.size // _TRIED_ROWS]

            def to_other_folds(fold: int) -> Array:
                others = cls(cells[kept[folds[kept] != fold]], math.inf)
                return others.distances(points[tried[folds[tried] == fold]])

            distances = thread_map(to_other_folds, np.unique(folds[tried]).tolist())
            return np.quantile(np.minimum(np.concatenate(distances), 1e3), shares)

        (in_blocks,) = needed(folds_of(sample.blocks), np.arange(len(cells)), 7 / 8)
        folds = rng.integers(FOLDS, size=len(cells))  # each needs a tree, so as few as will serve
        enough = np.flatnonzero(folds < FOLDS * _TRIED_ROWS / len(cells))
        most, nearly_all = needed(folds, enough, 0.98, 0.999)
        diagonal = math.sqrt(cells.shape[1])  # of a cell
        radius = max(in_blocks, most, min(nearly_all, _SHORT / _STEP), diagonal)
        return cls(cells[kept][np.lexsort(cells[kept].T)], float(radius))  # in no order of time

    def holds(self, table: InputTable) -> Array:
        return np.isfinite(self.distances(_points(table)))

    def distances(self, points: Array) -> Array:
        """To the last of the neighbours; infinite beyond the radius."""
        found, _ = self._tree.query(points, [_NEIGHBOURS], distance_upper_bound=self.radius)
        return np.asarray(found[:, 0])

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.cells, leafsize=32, balanced_tree=False)


def _points(table: InputTable) -> Array:
    """Scaled numbers, and each angle on a circle along which it has the same spread."""
    columns: list[Array] = []
    for place, item in enumerate(table.inputs):
        if item.kind != "category":
            values = table.scaled(place)
            columns += (
                [np.cos(values) * 2**0.5, np.sin(values) * 2**0.5] if item.period else [values]
            )
    return np.array(columns).T / _STEP


def _thinned(cells: Array, rng: np.random.Generator) -> Array:
    """Rows to keep: all in sparse regions, and equally many in each of the crowded ones."""
    order = rng.permutation(len(cells))
    regions = hash_rows(list((cells[order] // 6).T))
    return np.asarray(order[occurrences(regions).argsort(kind="stable")[:_MOST_CELLS]])
