"""Carry a state through a table in time order, a bounded piece at a time: here, or on dask."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.threads import as_worker
from xar_uq._samples.chunks.tiling import Table, cut, flat


class Scanned(NamedTuple):
    """Both are lazy if the table is."""

    state: Any
    results: Any  # (outputs, *the table's shape)


@dataclass(frozen=True)
class Scan:
    """``step(state, *flat arrays)`` returns the next state and (outputs, points) results."""

    step: Callable[..., tuple[Any, Array]]
    outputs: int
    points: int  # in a piece, unless one time has more

    def over(self, table: Table, times: Array, state: Any) -> Scanned:
        """``times`` belong to the table's first axis. Equal ones stay in one piece."""
        in_order = bool((times[1:] >= times[:-1]).all())
        order = None if in_order else times.argsort(kind="stable")
        if order is not None:
            arrays = [array if len(array) == 1 else array[order] for array in table.arrays]
            table, times = Table(arrays, table.shape), times[order]
        run = self._on_dask if table.lazy else self._here
        state, results = run(state, times, table.shape, *table.arrays)
        return Scanned(state, results if order is None else results[:, order.argsort()])

    def _here(self, state: Any, times: Array, shape: tuple[int, ...], *arrays: Array) -> Scanned:
        results, rest = np.empty((self.outputs, *shape)), (slice(None),) * (len(shape) - 1)
        for part in _stretches(times, self.points // math.prod(shape[1:])):
            own = (part.stop - part.start, *shape[1:])
            state, found = self.step(state, *(flat(cut(a, (part, *rest)), own) for a in arrays))
            results[:, part] = found.reshape(self.outputs, *own)
        return Scanned(state, results)

    def _as_task(self, state: Any, times: Array, shape: tuple[int, ...], *arrays: Array) -> Any:
        with as_worker():
            return tuple(self._here(state, times, shape, *map(np.asarray, arrays)))

    def _on_dask(self, state: Any, times: Array, shape: tuple[int, ...], *arrays: Any) -> Scanned:
        import dask.array

        table, results = Table(list(arrays), shape), []
        stored = math.prod(max(sizes) for sizes in table.stored_chunks())
        parts = _stretches(times, max(stored, self.points) // math.prod(shape[1:]))
        chunks = [tuple(part.stop - part.start for part in parts), *((n,) for n in shape[1:])]
        # Optimising each array's graph alone would repeat the reads that they share.
        blocks = [array.to_delayed(optimize_graph=False).ravel() for array in table.chunked(chunks)]
        task = dask.delayed(self._as_task, pure=False, nout=2)
        state = dask.delayed(state, pure=False, traverse=False)
        for place, part in enumerate(parts):
            own = (part.stop - part.start, *shape[1:])
            state, found = task(state, times[part], own, *(b[place % b.size] for b in blocks))
            results.append(dask.array.from_delayed(found, (self.outputs, *own), float))
        return Scanned(state, dask.array.concatenate(results, axis=1))


def _stretches(times: Array, length: int) -> list[slice]:
    """Runs of about so many sorted times, none of which splits a tie."""
    starts = np.unique(times.searchsorted(times[:: max(length, 1)])).tolist()
    return [slice(*pair) for pair in itertools.pairwise([*starts, times.size])]
