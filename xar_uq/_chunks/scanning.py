"""Carry a state through a table in time order, a bounded piece at a time: here, or on dask."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.threads import as_worker
from xar_uq._chunks.tiling import Shared, Table, cut, flat, shared

_RESULTS_PER_TASK = 2**23


class ScanResult(NamedTuple):
    """Both are lazy if the table is."""

    state: Any
    results: Any  # (outputs, *the table's shape)


@dataclass(frozen=True)
class Scan:
    """``step(state, *flat arrays)`` returns the next state and (outputs, points) results."""

    step: Callable[..., tuple[Any, Array]]
    outputs: int
    points: int  # in a piece, unless its times have more
    dtype: type = np.float64
    least_times: int = 1  # distinct ones, in a piece

    def over(self, table: Table, times: Array, state: Any) -> ScanResult:
        """``times`` belong to the table's first axes. The pieces do not depend on its chunks."""
        if not math.prod(table.shape):
            return ScanResult(state, np.empty((self.outputs, *table.shape), self.dtype))
        if times.ndim != 1:  # they give no one axis to walk along
            whole = Table([array[None] for array in table.arrays], (1, *table.shape))
            state, results = self.over(whole, np.zeros(1), state)
            return ScanResult(state, results[:, 0])
        in_order = bool((times[1:] >= times[:-1]).all())
        order = None if in_order else times.argsort(kind="stable")
        if order is not None:
            arrays = [array if len(array) == 1 else array[order] for array in table.arrays]
            table, times = Table(arrays, table.shape), times[order]
        edges = _edges(times, self.points // math.prod(table.shape[1:]), self.least_times)
        run = self._on_dask if table.lazy else self._here
        state, results = run(state, edges, table.shape, *table.arrays)
        return ScanResult(state, results if order is None else results[:, order.argsort()])

    def _here(self, state: Any, edges: Array, shape: tuple[int, ...], *arrays: Array) -> ScanResult:
        results: Array = np.empty((self.outputs, *shape), self.dtype)
        for start, stop in itertools.pairwise(edges.tolist()):
            own, where = (stop - start, *shape[1:]), (slice(start, stop), *map(slice, shape[1:]))
            state, found = self.step(state, *(flat(cut(array, where), own) for array in arrays))
            results[:, start:stop] = found.reshape(self.outputs, *own)
        return ScanResult(state, results)

    def _on_dask(
        self, state: Any, edges: Array, shape: tuple[int, ...], *arrays: Any
    ) -> ScanResult:
        import dask.array

        table, results = Table(list(arrays), shape), []
        stored = math.prod(max(sizes) for sizes in table.stored_chunks())
        in_piece = max(self.points, math.prod(shape) // (edges.size - 1))
        pieces = max(1, min(stored, _RESULTS_PER_TASK // self.outputs) // in_piece)
        runs = [edges[first : first + pieces + 1] for first in range(0, edges.size - 1, pieces)]
        chunks = [tuple(int(run[-1] - run[0]) for run in runs), *((n,) for n in shape[1:])]
        # Optimising each array's graph alone would repeat the reads that they share.
        blocks = [array.to_delayed(optimize_graph=False).ravel() for array in table.chunked(chunks)]
        task, step = dask.delayed(_as_task, pure=False, nout=2), shared(self._here)
        state = dask.delayed(state, pure=False, traverse=False)
        for place, (run, length) in enumerate(zip(runs, chunks[0], strict=True)):
            own = (length, *shape[1:])
            state, found = task(
                step, state, run - run[0], own, *(b[place % b.size] for b in blocks)
            )
            results.append(dask.array.from_delayed(found, (self.outputs, *own), self.dtype))
        return ScanResult(state, dask.array.concatenate(results, axis=1))


def _as_task(step: Shared, state: Any, edges: Array, shape: tuple[int, ...], *arrays: Array) -> Any:
    with as_worker():
        return tuple(step.value(state, edges, shape, *map(np.asarray, arrays)))


def _edges(times: Array, length: int, least_times: int) -> Array:
    """Cut sorted times into runs of about ``length``, without splitting a tie.

    Runs are longer where they would otherwise hold fewer than ``least_times`` distinct times.
    """
    firsts = np.unique(times, return_index=True)[1]  # of each distinct time
    starts = np.unique(times.searchsorted(times[:: max(length, 1)]))
    _, kept = np.unique(firsts.searchsorted(starts) // least_times, return_index=True)
    return np.append(starts[kept], times.size)
