"""Carry a state through a table in time order, a bounded piece at a time.

This is a sequential scan, ``state, results = step(state, piece)``, as a recursive filter needs.
Hindcasts use it to carry the memory of recent errors, and scenarios to carry the state of their
random processes. A `Table` is a list of arrays that broadcast against each other, here with time
as the first axis. Eager tables are scanned at once, and lazy ones as a chain of dask tasks.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.threads import as_worker
from xar_uq._chunks.tiling import Shared, Table, broadcast_flat, cut, shared

_MAX_RESULTS_PER_TASK = 2**23  # values, which is 64 MB in double precision


class ScanResult(NamedTuple):
    """The outcome of a scan. Both fields are lazy if the table is."""

    state: Any  # after the last time
    results: Any  # (output, *the table's shape)


@dataclass(frozen=True)
class Scan:
    """A function to be run through a table in time order, and the size of the pieces it takes.

    Attributes
    ----------
    step
        ``step(state, *columns)`` takes one (point,) column for each of the table's arrays. It
        returns the next state and the piece's results, of shape (output, point).
    outputs
        The number of results for each point.
    points
        The number of points in a piece. A piece is larger if one time would otherwise be split.
    dtype
        The type of the results.
    min_times
        The number of distinct times that a piece should hold, even if it then exceeds ``points``.
    """

    step: Callable[..., tuple[Any, Array]]
    outputs: int
    points: int
    dtype: type = np.float64
    min_times: int = 1

    def over(self, table: Table, times: Array, state: Any) -> ScanResult:
        """Scan a table, in pieces that do not depend on how it is chunked.

        Parameters
        ----------
        table
            The arrays that ``step`` takes.
        times : (time,)
            The time at each index of the table's first axis, in any order and any units. If the
            times span several of the first axes, the whole table is one piece.
        state
            The state before the first time.
        """
        if not math.prod(table.shape):
            return ScanResult(state, np.empty((self.outputs, *table.shape), self.dtype))
        if times.ndim != 1:  # there is no single axis to walk along
            one_piece = Table([array[None] for array in table.arrays], (1, *table.shape))
            state, results = self.over(one_piece, np.zeros(1), state)
            return ScanResult(state, results[:, 0])

        is_sorted = bool((times[1:] >= times[:-1]).all())
        order = None if is_sorted else times.argsort(kind="stable")
        if order is not None:
            arrays = [array if len(array) == 1 else array[order] for array in table.arrays]
            table = Table(arrays, table.shape)
            times = times[order]

        piece_length = self.points // math.prod(table.shape[1:])
        edges = _piece_edges(times, piece_length, self.min_times)
        scan = self._scan_on_dask if table.is_lazy else self._scan_eagerly
        state, results = scan(state, edges, table.shape, *table.arrays)
        if order is not None:
            results = results[:, order.argsort()]
        return ScanResult(state, results)

    def _scan_eagerly(
        self, state: Any, edges: Array, shape: tuple[int, ...], *arrays: Array
    ) -> ScanResult:
        """Scan NumPy arrays that broadcast to ``shape``, and are sorted along their first axis.

        ``edges``, of shape (piece + 1,), are the indices along that axis between which pieces lie.
        """
        results: Array = np.empty((self.outputs, *shape), self.dtype)
        for start, stop in itertools.pairwise(edges.tolist()):
            piece_shape = (stop - start, *shape[1:])
            where = (slice(start, stop), *map(slice, shape[1:]))
            columns = (broadcast_flat(cut(array, where), piece_shape) for array in arrays)
            state, piece_results = self.step(state, *columns)
            results[:, start:stop] = piece_results.reshape(self.outputs, *piece_shape)
        return ScanResult(state, results)

    def _scan_on_dask(
        self, state: Any, edges: Array, shape: tuple[int, ...], *arrays: Any
    ) -> ScanResult:
        """Build a chain of tasks, each of which scans several pieces and hands its state on.

        The arrays broadcast to ``shape``, and are sorted along their first axis. ``edges``, of
        shape (piece + 1,), are the indices along that axis between which pieces lie.
        """
        import dask.array

        table = Table(list(arrays), shape)
        edges_by_task = self._group_into_tasks(table, edges)
        lengths = tuple(int(task_edges[-1] - task_edges[0]) for task_edges in edges_by_task)
        chunks = [lengths, *((size,) for size in shape[1:])]
        # Optimising each array's graph alone would repeat the reads that they share.
        blocks_by_array = [
            array.to_delayed(optimize_graph=False).ravel() for array in table.chunked(chunks)
        ]
        task = dask.delayed(_as_task, pure=False, nout=2)
        scan = shared(self._scan_eagerly)
        state = dask.delayed(state, pure=False, traverse=False)
        results = []
        for index, (task_edges, length) in enumerate(zip(edges_by_task, lengths, strict=True)):
            task_shape = (length, *shape[1:])
            # An array that is broadcast along time has one block, which every task takes.
            task_blocks = [blocks[index % blocks.size] for blocks in blocks_by_array]
            local_edges = task_edges - task_edges[0]
            state, task_results = task(scan, state, local_edges, task_shape, *task_blocks)
            results_shape = (self.outputs, *task_shape)
            results.append(dask.array.from_delayed(task_results, results_shape, self.dtype))
        return ScanResult(state, dask.array.concatenate(results, axis=1))

    def _group_into_tasks(self, table: Table, edges: Array) -> list[Array]:
        """Split the (piece + 1,) edges into runs of pieces, each about as large as a chunk.

        Successive runs share an edge.
        """
        piece_count = edges.size - 1
        points_per_chunk = math.prod(max(lengths) for lengths in table.stored_chunks())
        points_per_piece = max(self.points, math.prod(table.shape) // piece_count)
        points_per_task = min(points_per_chunk, _MAX_RESULTS_PER_TASK // self.outputs)
        pieces_per_task = max(1, points_per_task // points_per_piece)
        first_pieces = range(0, piece_count, pieces_per_task)
        return [edges[first : first + pieces_per_task + 1] for first in first_pieces]


def _as_task(scan: Shared, state: Any, edges: Array, shape: tuple[int, ...], *arrays: Array) -> Any:
    """Run `Scan._scan_eagerly` on a dask worker, and return a plain tuple (state, results)."""
    with as_worker():
        return tuple(scan.value(state, edges, shape, *map(np.asarray, arrays)))


def _piece_edges(times: Array, length: int, min_times: int) -> Array:
    """Cut sorted times into pieces, without parting equal times.

    Parameters
    ----------
    times : (time,)
        In ascending order.
    length
        About how many elements of ``times`` a piece should hold.
    min_times
        Pieces are joined where they would otherwise hold fewer distinct times than this.

    Returns
    -------
    (piece + 1,)
        The index at which each piece starts, and then the number of times.
    """
    first_of_each_time = np.flatnonzero(np.append(True, times[1:] > times[:-1]))
    starting_times = times[:: max(length, 1)]
    starts = np.unique(times.searchsorted(starting_times))
    distinct_times_before = first_of_each_time.searchsorted(starts)
    _, kept = np.unique(distinct_times_before // min_times, return_index=True)
    return np.append(starts[kept], times.size)
