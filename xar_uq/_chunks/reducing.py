"""Reduce a table over its last axes by map–reduce, in this process or on dask.

Every pass over the data in a fit or a verification is such a reduction. A `Table` is a list of
arrays that broadcast against each other. Its first axes are *kept*, and each index along them is
a *cell*, such as one station that has its own model or its own scores. A *slab* is a block of
cells that are reduced together, and a *piece* is a part of a slab that fits in memory. Each piece
is read, the partial results are merged in a tree, and each slab's total is finished.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.threads import as_worker, thread_map
from xar_uq._chunks.tiling import (
    Chunks,
    PieceSlices,
    Shared,
    Table,
    cut,
    even_chunks,
    pieces,
    shared,
)

_FAN_IN = 8  # how many partial results are gathered before they are merged


@dataclass(frozen=True)
class Reduction:
    """The three functions of a map–reduce.

    Attributes
    ----------
    read
        ``read(where, *arrays)`` gives the partial result of one piece. ``where`` holds the piece's
        slice along each axis, and the arrays broadcast to its shape.
    merge
        Joins a list of two or more partial results into one.
    finish
        Turns a slab's merged result into its final result. None leaves it as it is.
    """

    read: Callable[..., Any]
    merge: Callable[[list[Any]], Any]
    finish: Callable[[Any], Any] | None = None


def scheduler_is_active() -> bool:
    """Whether the user has chosen a dask scheduler or opened a Client."""
    dask = sys.modules.get("dask")
    return bool(dask and dask.config.get("scheduler", None))


def reduce(
    table: Table,
    kept_axes: int,
    max_cells: int,
    max_rows: int,
    reductions: Reduction | list[Reduction],
    *,
    on_dask: bool = False,
) -> list[Any]:
    """Reduce a table, and return the computed result of each slab, in C order.

    Parameters
    ----------
    table
        The arrays to read.
    kept_axes
        How many of the table's first axes are kept. With none, the whole table is one slab.
    max_cells
        The most cells in a slab.
    max_rows
        The most points per cell in a piece of eager data. The pieces of lazy data are its chunks,
        so that each is read once.
    reductions
        One reduction for all the slabs, or a list with one for each.
    on_dask
        Whether to use dask even if the table is eager.
    """
    kept_chunks = even_chunks(table.shape[:kept_axes], max_cells)
    if table.is_lazy:
        reduced_chunks = table.stored_chunks()[kept_axes:]
    else:
        reduced_chunks = even_chunks(table.shape[kept_axes:], max_rows)
    slabs = pieces(kept_chunks)
    parts = pieces(reduced_chunks)
    if not isinstance(reductions, list):
        reductions = [reductions] * len(slabs)

    if not (table.is_lazy or on_dask):
        return [
            _reduce_eagerly(table, slab, parts, reduction)
            for slab, reduction in zip(slabs, reductions, strict=True)
        ]
    all_pieces = [
        _Piece(number, slab + part) for number, slab in enumerate(slabs) for part in parts
    ]
    return _compute(_reduction_trees(table, kept_chunks + reduced_chunks, all_pieces, reductions))


def map_on_dask(function: Callable[[int], Any], items: Sequence[int]) -> list[Any]:
    """Apply a function to each item, as dask tasks that share one copy of the function."""
    import dask

    task = dask.delayed(_apply_shared, pure=False)
    shared_function = shared(function)
    return _compute([task(shared_function, item) for item in items])


def _apply_shared(function: Shared, item: int) -> Any:
    return _as_task(function.value, item)


class _Piece(NamedTuple):
    """What a dask task must know of the piece that it reads."""

    slab: int  # the number of the slab that the piece belongs to
    where: PieceSlices  # the piece's slice along each axis of the table


def _reduction_trees(
    table: Table, chunks: Chunks, all_pieces: list[_Piece], reductions: list[Reduction]
) -> list[Any]:
    """Build a dask Delayed for each slab's result.

    ``all_pieces`` describes each of the ``chunks`` in C order, and ``reductions`` has an entry for
    each slab. The graph is built by hand because `dask.array.reduction` would put a copy of the
    reductions, and so of a model, in every task.
    """
    import dask.array
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    shared_reductions = shared(reductions)
    axes = tuple(range(len(chunks)))
    meta = np.empty((0,) * len(chunks))

    # An array with one `_Piece` in each block tells every task where it is.
    chunk_counts = [len(lengths) for lengths in chunks]
    grid = np.fromiter(all_pieces, object, len(all_pieces)).reshape(chunk_counts)
    arrays = [dask.array.from_array(grid, 1, name=False), *table.chunked(chunks)]
    arrays_and_axes = [item for array in arrays for item in (array, axes)]
    read = dask.array.blockwise(
        _read, axes, shared_reductions, None, *arrays_and_axes, align_arrays=False, meta=meta
    )
    read_keys = [(read.name, *index) for index in np.ndindex(grid.shape)]

    name = f"merge-{read.name}"
    pieces_per_slab = grid.size // len(reductions)
    tasks: dict[Any, Any] = {}
    for slab in range(len(reductions)):
        keys: list[Any] = read_keys[slab * pieces_per_slab : (slab + 1) * pieces_per_slab]
        while len(keys) > _FAN_IN:
            batches = [keys[first : first + _FAN_IN] for first in range(0, len(keys), _FAN_IN)]
            keys = [(name, slab, len(tasks) + index) for index in range(len(batches))]
            for key, batch in zip(keys, batches, strict=True):
                tasks[key] = (_merge, shared_reductions.key, slab, batch)
        tasks[name, slab] = (_finish, shared_reductions.key, slab, keys)
    graph = HighLevelGraph.from_collections(name, tasks, [read, shared_reductions])
    return [Delayed((name, slab), graph, layer=name) for slab in range(len(reductions))]


def _read(reductions: Shared, piece: Array, *arrays: Array) -> Any:
    """The task that reads one piece. ``piece`` holds a single `_Piece`, in the shape (1, ...)."""
    slab, where = piece.item()
    return _as_task(reductions.value[slab].read, where, *arrays)


def _merge(reductions: Shared, slab: int, parts: list[Any]) -> Any:
    """The task that merges some partial results of the slab with the number ``slab``."""
    return _as_task(reductions.value[slab].merge, parts) if len(parts) > 1 else parts[0]


def _finish(reductions: Shared, slab: int, parts: list[Any]) -> Any:
    """The task that merges a slab's last partial results, and finishes their total."""
    merged = _merge(reductions, slab, parts)
    finish = reductions.value[slab].finish
    return _as_task(finish, merged) if finish else merged


def _reduce_eagerly(
    table: Table, slab: PieceSlices, parts: list[PieceSlices], reduction: Reduction
) -> Any:
    """Reduce one slab in this process, reading a few pieces at a time on several threads.

    ``slab`` slices the kept axes, and each of ``parts`` slices the other axes.
    """

    def read(part: PieceSlices) -> Any:
        where = slab + part
        return reduction.read(where, *(cut(array, where) for array in table.arrays))

    results: list[Any] = []
    for first in range(0, len(parts), _FAN_IN):
        results += thread_map(read, parts[first : first + _FAN_IN])
        if len(results) > 1:
            results = [reduction.merge(results)]
    total = results[0]
    return reduction.finish(total) if reduction.finish else total


def _as_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function as a dask worker, without showing its progress."""
    with as_worker(), progress.muted():
        return function(*arguments)


def _default_client() -> Any:
    """The distributed Client that computes by default; None if there is none, or within a task."""
    import dask

    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    scheduler = dask.config.get("scheduler", None)
    with contextlib.suppress(ValueError):  # raised outside a worker
        distributed.get_worker()
        return None  # dask.compute frees the task's thread while it waits, as futures would not
    if isinstance(scheduler, distributed.Client):
        return scheduler
    with contextlib.suppress(ValueError):  # raised if no Client is open
        if scheduler in (None, "dask.distributed", "distributed"):
            return distributed.default_client()
    return None


def _compute(jobs: Sequence[Any]) -> list[Any]:
    """Compute dask Delayeds on the active scheduler, and count each that finishes as progress."""
    progress.expect(len(jobs))
    client = _default_client()
    return _compute_on_client(client, jobs) if client else _compute_with_callback(jobs)


def _compute_on_client(client: Any, jobs: Sequence[Any]) -> list[Any]:
    """Compute Delayeds as futures, and cancel the unfinished ones after an error or Ctrl-C."""
    from distributed import as_completed

    futures = client.compute(list(jobs))
    try:
        for future in as_completed(futures, loop=client.loop):
            future.result()  # raises a task's error at once
            progress.advance()
        return list(client.gather(futures))
    finally:
        client.cancel(futures)


def _compute_with_callback(jobs: Sequence[Any]) -> list[Any]:
    """Compute Delayeds by `dask.compute`, and drop the unfinished ones after an error or Ctrl-C."""
    import dask
    from dask.callbacks import Callback

    job_keys = {job.key for job in jobs}

    def after_task(key: Any, *_: Any) -> None:
        progress.advance(int(key in job_keys))

    # A callback is the tuple (start, start_state, pretask, posttask, finish). This one is passed,
    # not registered, so that no other thread's computation sees it.
    counter = (None, None, None, after_task, None)
    try:
        return list(dask.compute(*jobs, callbacks=[*Callback.active, counter]))
    except BaseException:
        progress.cancel()
        raise
