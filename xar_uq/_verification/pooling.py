"""Make one verification report from points that several models forecast, as in a backtest.

Each fold of a backtest has its own model. The scores of each fold's points (the CRPS, the normal
score and so on) are stored in arrays that span the whole record. Those stored scores then go
through the same two passes as a single model's do in ``verify``.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import (
    PieceSlices,
    Table,
    broadcast_flat,
    require_room,
    rows_in_a_piece,
    shape_of_piece,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._verification import run
from xar_uq._verification.events import Events
from xar_uq._verification.point_scores import ColumnReader
from xar_uq._verification.reading import ScorablePoints
from xar_uq._verification.request import Request
from xar_uq._verification.statistics.tallies import PointScores

# The name of a field of `PointScores`, and an index along its first axis. That index is the
# event's for a field of shape (event, point), and otherwise 0.
ScoreKey = tuple[str, int]
_TWO_DIMENSIONAL_FIELDS = "rival", "probabilities", "outcomes"
_CHECKED_POINTS = 2000  # in each piece, whose CRPS is compared with properscoring's


class PooledScores:
    """Each point's scores, held in memory. They are NaN until a model has forecast the point.

    Parameters
    ----------
    sizes : mapping
        The dimensions of the whole record, with their lengths.
    """

    def __init__(self, sizes: Mapping[Hashable, int]) -> None:
        require_room(sizes, 8 * len(PointScores._fields))
        self._sizes = dict(sizes)
        self._scores: dict[ScoreKey, xr.Variable] = {}
        self._events: Events | None = None
        self._properscoring_difference = 0.0

    def __getitem__(self, name: str) -> xr.Variable:
        """One field of `PointScores`, such as "crps", over the whole record."""
        return self._column((name, 0))

    def add(self, request: Request, window: Mapping[Hashable, Any], chosen: xr.Variable) -> None:
        """Score one model's points, and store the scores of some of them.

        Parameters
        ----------
        request : Request
            The model with its data, which cover the window.
        window : mapping
            A part of the record, as indexers for ``isel``.
        chosen : xarray.Variable
            True at the points of the window whose scores are stored.
        """
        scores, difference = _score_all_points(request)
        for key, values in scores.items():
            self.store(key, values, window, chosen)
        self._events = request.events
        self._properscoring_difference = max(self._properscoring_difference, difference)

    def store(
        self,
        key: ScoreKey,
        values: xr.Variable,
        window: Mapping[Hashable, Any],
        chosen: xr.Variable,
    ) -> None:
        """Store one score's ``values``, which cover a ``window``, where ``chosen`` is true."""
        column = self._column(key)
        column[dict(window)] = values.where(chosen, column[dict(window)])

    def report(self, predictor: Predictor, request: Request) -> xr.Dataset:
        """Make the report on all the stored scores.

        ``request`` covers the whole record, and its model is ``predictor``. That model scores
        nothing here, and gives only the inputs along which calibration is tested.
        """
        rows = request.rows
        scored_errors = rows.columns["error"].where(self["crps"].notnull())
        columns = rows.columns | {"error": scored_errors, "stored sigma": self["sigma"]}
        pooled_request = Request(
            rows=replace(rows, columns=columns),
            source=_StoredScores(list(self._scores), self._properscoring_difference),
            scoring_columns={("stored", *key): column for key, column in self._scores.items()},
            events=self._events,
            has_rival=("rival", 0) in self._scores,
        )
        result, _ = run.run_second_pass(predictor, run.run_first_pass(pooled_request))
        return result

    def _column(self, key: ScoreKey) -> xr.Variable:
        """One score over the whole record, which starts as NaN when it is first asked for."""
        if key not in self._scores:
            values = np.full(tuple(self._sizes.values()), np.nan)
            self._scores[key] = xr.Variable(tuple(self._sizes), values)
        return self._scores[key]


@dataclass(frozen=True, eq=False)
class _StoredScores:
    """A `ScoreSource` that reads each score from the column ("stored", field, index)."""

    keys: list[ScoreKey]
    properscoring_difference: float  # the largest that was met when the points were scored

    def sigma(self, points: ScorablePoints) -> Array:
        return points.stored_sigma

    def scores(
        self, points: ScorablePoints, read_column: ColumnReader, checked: slice
    ) -> tuple[PointScores, float]:
        fields: dict[str, Array] = {}
        for name in PointScores._fields:
            arrays = [
                read_column(("stored", field, index)) for field, index in self.keys if field == name
            ]
            if name in _TWO_DIMENSIONAL_FIELDS:
                fields[name] = np.reshape(arrays, (len(arrays), points.row.size))
            else:
                fields[name] = arrays[0]
        fields["supported"] = fields["supported"] == 1  # it was stored as floats
        return PointScores(**fields), self.properscoring_difference


def _score_all_points(request: Request) -> tuple[dict[ScoreKey, xr.Variable], float]:
    """Each score at every point of a request, and the largest difference from properscoring.

    The scores are NaN at points that cannot be scored.
    """
    columns = request.rows.columns | request.scoring_columns
    sizes = request.rows.reader.layout.sizes
    table = Table.of(list(columns.values()), sizes)
    reduction = reducing.Reduction(partial(_score_piece, request, list(columns)), _join_lists)
    (pieces,) = reducing.reduce(table, 0, 1, 4 * rows_in_a_piece(len(columns)), reduction)

    arrays: dict[ScoreKey, Array] = defaultdict(lambda: np.full(table.shape, np.nan))
    for piece in pieces:
        indices_in_piece = np.unravel_index(piece.flat_index, shape_of_piece(piece.where))
        for name, field in piece.scores._asdict().items():
            stacked = field if name in _TWO_DIMENSIONAL_FIELDS else [field]
            for index, values in enumerate(stacked):
                view_of_piece = arrays[name, index][piece.where]
                view_of_piece[indices_in_piece] = values
    variables = {key: xr.Variable(tuple(sizes), values) for key, values in arrays.items()}
    return variables, max(piece.properscoring_difference for piece in pieces)


class _ScoredPiece(NamedTuple):
    """The scores in one piece, which is a part of the data that fits in memory."""

    where: PieceSlices  # the piece's slice along each dimension
    flat_index: Array  # (point,): where each scored point lies in the flattened piece
    scores: PointScores
    properscoring_difference: float


def _score_piece(
    request: Request, column_names: list[Any], where: PieceSlices, *arrays: Array
) -> list[_ScoredPiece]:
    """Score the piece at the slices ``where``. Each of ``arrays`` is a column (any shape)."""
    columns = dict(zip(column_names, arrays, strict=True))
    points = request.rows.reader(where, columns)

    def read_column(name: Any) -> Array:
        return broadcast_flat(columns[name], shape_of_piece(where))[points.flat_index]

    checked = slice(None, None, 1 + points.row.size // _CHECKED_POINTS)
    scores, difference = request.source.scores(points, read_column, checked)
    return [_ScoredPiece(where, points.flat_index, scores, difference)]


def _join_lists(parts: list[list[_ScoredPiece]]) -> list[_ScoredPiece]:
    return [piece for part in parts for piece in part]
