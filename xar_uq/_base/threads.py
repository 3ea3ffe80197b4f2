"""Share work between cores, with results that do not depend on how many there are.

Callers split work by its size alone, and BLAS is held to one thread meanwhile, so every
sum is taken in the same order on any number of workers.
"""

import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import threadpoolctl

from xar_uq._base import progress

T = TypeVar("T")
R = TypeVar("R")

_MOST_WORKERS = 8
_in_worker = contextvars.ContextVar("in_worker", default=False)
Mapper = Callable[[Callable[[int], Any], Sequence[int]], list[Any]]  # such as `thread_map`


class _BlasLimit:
    """Holds BLAS to one thread, whether its limit belongs to the process or to each thread.

    For the first kind it counts overlapping holders. threadpoolctl undoes such a limit only from
    the thread that set it, and the last holder is seldom the first, so a thread of its own does
    both. Each holder then limits whatever still has several threads for it, as OpenMP builds do.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()
        self._own = threading.local()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                # No thread starts once the main one has ended; BLAS then stays as it is.
                with suppress(RuntimeError), ExitStack() as undo:
                    keeper, limit = undo.enter_context(ThreadPoolExecutor(1)), ExitStack()
                    keeper.submit(_limit_blas, limit).result()
                    undo.callback(lambda: keeper.submit(limit.close).result())
                    self._undo = undo.pop_all()
            self._holders += 1
        libraries = _controller(len(sys.modules)).lib_controllers
        unlimited = [(blas, n) for blas in libraries if (n := blas.num_threads or 1) > 1]
        vars(self._own).setdefault("limited", []).append(unlimited)
        for blas, _ in unlimited:
            blas.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for blas, threads in self._own.limited.pop():
            blas.set_num_threads(threads)
        with self._lock:
            self._holders -= 1
            if not self._holders:
                with suppress(RuntimeError):
                    self._undo.close()


def _limit_blas(stack: ExitStack) -> None:
    stack.enter_context(_controller(len(sys.modules)).limit(limits=1))


@functools.lru_cache(maxsize=1)
def _controller(_modules: int) -> threadpoolctl.ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can have loaded another."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


single_threaded_blas = _BlasLimit()


def worker_count() -> int:
    """The threads to use: the cores allowed, capped by ``OMP_NUM_THREADS``."""
    if _in_worker.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else _MOST_WORKERS))


@contextmanager
def as_worker() -> Iterator[None]:
    """Mark the enclosed work as one of several running at once, so it starts no threads."""
    token = _in_worker.set(True)
    try:
        with single_threaded_blas:
            yield
    finally:
        _in_worker.reset(token)


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply a function to each item in order. Ctrl-C or a failure stops the rest."""
    with repeated_map(len(items)) as on_threads:
        return on_threads(function, items)


@contextmanager
def repeated_map(
    count: int,
) -> Iterator[Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]]:
    """A `thread_map` over so many items, which keeps its threads from one call to the next."""
    if (workers := min(worker_count(), count)) <= 1:
        yield lambda function, items: [function(item) for item in items]
        return

    def on_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        jobs = [_submitted(pool, functools.partial(function, item)) for item in items]
        return [job.result() for job in jobs]

    with _pool(workers) as pool:
        yield on_threads


@contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    with single_threaded_blas, ThreadPoolExecutor(workers) as pool:
        try:
            yield pool
        except BaseException:
            progress.cancel()
            pool.shutdown(cancel_futures=True)
            raise


def _submitted(pool: ThreadPoolExecutor, job: Callable[[], R]) -> Future[R]:
    def run() -> R:
        with as_worker():
            return job()

    return pool.submit(contextvars.copy_context().run, run)


def alongside(side: Callable[[], T], main: Callable[[], R]) -> tuple[T, R]:
    """Run one job on a thread of its own, while another runs here and may use every core."""
    if worker_count() <= 1:
        return side(), main()
    with _pool(1) as pool:
        job, result = _submitted(pool, side), main()
        return job.result(), result
