"""One report on points that several models forecast: their scores are kept, then tallied."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table, Where, flat, require_room, rows_at_once, shape_of
from xar_uq._forecast.predictor import Predictor
from xar_uq._verification import run
from xar_uq._verification.events import Events
from xar_uq._verification.point_scores import Column
from xar_uq._verification.reading import ScorablePoints
from xar_uq._verification.request import Request
from xar_uq._verification.statistics.tallies import PointScores

Key = tuple[str, int]  # a field of `PointScores`, and which of its rows
_WITH_ROWS = "rival", "chances", "outcomes"
_CHECKED_POINTS = 2000  # of each piece, against properscoring


class PooledScores:
    """Each point's scores in memory. They are NaN until a model has forecast the point."""

    def __init__(self, sizes: Mapping[Hashable, int]) -> None:
        require_room(sizes, 8 * len(PointScores._fields))
        self._sizes = dict(sizes)
        self._scores: dict[Key, xr.Variable] = {}
        self._events: Events | None = None
        self._difference = 0.0

    def __getitem__(self, name: str) -> xr.Variable:
        return self._column((name, 0))

    def add(self, request: Request, window: Mapping[Hashable, Any], chosen: xr.Variable) -> None:
        """Score the points of a request, which is for a window, and keep the ``chosen`` ones."""
        scores, difference = _scores_at_points(request)
        for key, values in scores.items():
            self.keep(key, values, window, chosen)
        self._events, self._difference = request.events, max(self._difference, difference)

    def keep(
        self, key: Key, values: xr.Variable, window: Mapping[Hashable, Any], chosen: xr.Variable
    ) -> None:
        column = self._column(key)
        column[dict(window)] = values.where(chosen, column[dict(window)])

    def report(self, predictor: Predictor, request: Request) -> xr.Dataset:
        """``request`` is for all the points. Its model gives the inputs along which to look."""
        rows = request.rows
        errors = rows.columns["error"].where(self["crps"].notnull())
        columns = rows.columns | {"error": errors, "stored sigma": self["sigma"]}
        stored = {("stored", *key): column for key, column in self._scores.items()}
        source = _Stored(list(self._scores), self._difference)
        pooled = Request(
            replace(rows, columns=columns),
            source,
            stored,
            self._events,
            ("rival", 0) in self._scores,
        )
        return run.scored(predictor, run.plan(pooled))[0]

    def _column(self, key: Key) -> xr.Variable:
        if key not in self._scores:
            values = np.full(tuple(self._sizes.values()), np.nan)
            self._scores[key] = xr.Variable(tuple(self._sizes), values)
        return self._scores[key]


@dataclass(frozen=True, eq=False)
class _Stored:
    """A `Source` that reads each score from the column ("stored", field, row)."""

    keys: list[Key]
    difference: float

    def sigma(self, points: ScorablePoints) -> Array:
        return points.stored_sigma

    def scores(
        self, points: ScorablePoints, column: Column, checked: slice
    ) -> tuple[PointScores, float]:
        fields: dict[str, Array] = {}
        for name in PointScores._fields:
            rows = [column(("stored", *key)) for key in self.keys if key[0] == name]
            fields[name] = (
                np.reshape(rows, (len(rows), points.row.size)) if name in _WITH_ROWS else rows[0]
            )
        return PointScores(**fields | {"supported": fields["supported"] == 1}), self.difference


def _scores_at_points(request: Request) -> tuple[dict[Key, xr.Variable], float]:
    """With the largest difference from properscoring."""
    columns, layout = request.rows.columns | request.columns, request.rows.reader.layout
    table = Table.of(list(columns.values()), layout.sizes)
    reduction = reducing.Reduction(partial(_score_piece, request, list(columns)), _joined)
    (pieces,) = reducing.reduce(table, 0, 1, 4 * rows_at_once(len(columns)), reduction)

    arrays: dict[Key, Array] = defaultdict(lambda: np.full(table.shape, np.nan))
    for where, places, scores, _ in pieces:
        index = np.unravel_index(places, shape_of(where))
        for name, values in scores._asdict().items():
            rows = values if name in _WITH_ROWS else [values]
            for row, of_row in enumerate(rows):
                arrays[name, row][where][index] = of_row
    variables = {key: xr.Variable(tuple(layout.sizes), values) for key, values in arrays.items()}
    return variables, max(piece.difference for piece in pieces)


class _Piece(NamedTuple):
    where: Where
    places: Array  # of the usable points, flattened
    scores: PointScores
    difference: float


def _score_piece(request: Request, names: list[Any], where: Where, *arrays: Array) -> list[_Piece]:
    columns = dict(zip(names, arrays, strict=True))
    points = request.rows.reader(where, columns)

    def column(name: Any) -> Array:
        return flat(columns[name], shape_of(where))[points.place]

    checked = slice(None, None, 1 + points.row.size // _CHECKED_POINTS)
    return [_Piece(where, points.place, *request.source.scores(points, column, checked))]


def _joined(parts: list[list[_Piece]]) -> list[_Piece]:
    return [piece for part in parts for piece in part]
