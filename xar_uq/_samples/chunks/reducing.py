"""Reduce a table over its last axes, piece by piece: in this process, or on dask."""

import contextlib
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.threads import as_worker, thread_map
from xar_uq._samples.chunks.tiling import Chunks, Table, Where, cut, even_chunks, pieces

_FAN_IN = 8


@dataclass(frozen=True)
class Reduction:
    """``read(where, *arrays)`` for each piece, ``merge(list)`` of those, then ``finish``."""

    read: Callable[..., Any]
    merge: Callable[[list[Any]], Any]
    finish: Callable[[Any], Any] | None = None


def scheduler_is_active() -> bool:
    """Whether the user has chosen a dask scheduler or opened a Client."""
    dask = sys.modules.get("dask")
    return bool(dask and dask.config.get("scheduler", None))


def reduce(
    table: Table,
    kept: int,
    cells: int,
    rows: int,
    reductions: Reduction | list[Reduction],
    *,
    on_dask: bool = False,
) -> list[Any]:
    """Return a result for each slab of the first ``kept`` axes, in C order.

    A slab has at most ``cells`` cells. Pieces of eager data have at most ``rows`` points per
    cell, and pieces of lazy data are its chunks, each read once. Each slab may have its own
    reduction.
    """
    slab_chunks = even_chunks(table.shape[:kept], cells)
    inner = table.stored_chunks()[kept:] if table.lazy else even_chunks(table.shape[kept:], rows)
    slabs, parts = pieces(slab_chunks), pieces(inner)
    each = reductions if isinstance(reductions, list) else [reductions] * len(slabs)
    if not (table.lazy or on_dask):
        return [
            _reduce_here(table, slab, parts, own) for slab, own in zip(slabs, each, strict=True)
        ]
    # A block of `work` tells the blocks of data at the same place how they are to be reduced.
    work = [
        _Work(own, slab + part) for slab, own in zip(slabs, each, strict=True) for part in parts
    ]
    return _compute(_tree_reduction(table, slab_chunks + inner, kept, work))


class _Work(NamedTuple):
    reduction: Reduction
    value: Any  # where a piece lies, and later what has been made of it


def _tree_reduction(table: Table, chunks: Chunks, kept: int, work: list[_Work]) -> list[Any]:
    """A dask Delayed for each slab's result."""
    import dask.array

    axes, meta = tuple(range(len(chunks))), np.empty((0,) * len(chunks), object)
    grid = np.fromiter(work, object, len(work)).reshape([len(sizes) for sizes in chunks])
    arrays = [dask.array.from_array(grid, 1, name=False), *table.chunked(chunks)]
    pairs = [item for array in arrays for item in (array, axes)]
    read = dask.array.blockwise(_read, axes, *pairs, align_arrays=False, meta=meta)
    reduced = dask.array.reduction(
        read,
        _unchanged,
        _finish,
        combine=_merge,
        axis=axes[kept:],
        keepdims=True,
        dtype=object,
        split_every=_FAN_IN,
        concatenate=False,
        meta=meta,
    )
    # Fusing tasks would repeat the reads of an array that is broadcast.
    return list(reduced.to_delayed(optimize_graph=False).ravel())


def _read(block: Array, *arrays: Array) -> _Work:
    reduction, where = block.item()
    return _Work(reduction, _as_task(reduction.read, where, *arrays))


def _unchanged(work: Any, **_: Any) -> Any:
    return work


def _flattened(nested: Any) -> list[_Work]:
    return [w for part in nested for w in _flattened(part)] if type(nested) is list else [nested]


def _merge(nested: Any, computing_meta: bool = False, **_: Any) -> Any:
    if computing_meta:
        return nested
    first, *others = parts = _flattened(nested)
    if not others:
        return first
    return first._replace(value=_as_task(first.reduction.merge, [part.value for part in parts]))


def _finish(nested: Any, computing_meta: bool = False, **_: Any) -> Any:
    if computing_meta:
        return nested
    reduction, value = _merge(nested)
    return _as_task(reduction.finish, value) if reduction.finish else value


def _reduce_here(table: Table, slab: Where, parts: list[Where], reduction: Reduction) -> Any:
    def read(part: Where) -> Any:
        return reduction.read(slab + part, *(cut(array, slab + part) for array in table.arrays))

    merged: list[Any] = []
    for batch in range(math.ceil(len(parts) / _FAN_IN)):
        merged += thread_map(read, parts[batch * _FAN_IN : (batch + 1) * _FAN_IN])
        merged = [reduction.merge(merged)] if len(merged) > 1 else merged
    return reduction.finish(merged[0]) if reduction.finish else merged[0]


def _as_task(function: Callable[..., Any], *arguments: Any) -> Any:
    with as_worker(), progress.muted():
        return function(*arguments)


def _client() -> Any:
    """The Client that computes by default, unless this is one of its tasks."""
    import dask

    distributed, chosen = sys.modules.get("distributed"), dask.config.get("scheduler", None)
    if distributed is None:
        return None
    with contextlib.suppress(ValueError):
        distributed.get_worker()
        return None  # dask.compute frees the task's thread while it waits, as futures would not
    if isinstance(chosen, distributed.Client):
        return chosen
    with contextlib.suppress(ValueError):
        if chosen in (None, "dask.distributed", "distributed"):
            return distributed.default_client()
    return None


def _compute(jobs: Sequence[Any]) -> list[Any]:
    """Run on the active scheduler, counting finished jobs, and drop the rest on Ctrl-C."""
    import dask
    from dask.callbacks import Callback

    progress.expect(len(jobs))
    if client := _client():
        from distributed import as_completed

        futures = client.compute(list(jobs))
        try:
            for future in as_completed(futures, loop=client.loop):
                future.result()
                progress.advance()
            return list(client.gather(futures))
        finally:
            client.cancel(futures)
    keys = {job.key for job in jobs}
    # Passed, not registered, so that no other thread's computation sees it.
    count = (None, None, None, lambda key, *_: progress.advance(int(key in keys)), None)
    try:
        return list(dask.compute(*jobs, callbacks=[*Callback.active, count]))
    except BaseException:
        progress.cancel()
        raise
