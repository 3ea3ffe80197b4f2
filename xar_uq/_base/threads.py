"""Share work between cores, with results that do not depend on how many there are.

Callers split work by its size alone, and BLAS is held to one thread meanwhile, so every
sum is taken in the same order on any number of workers. A worker starts no threads of its own, so
nested calls run in sequence.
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

Item = TypeVar("Item")
Result = TypeVar("Result")
SideResult = TypeVar("SideResult")
Mapper = Callable[[Callable[[int], Any], Sequence[int]], list[Any]]  # such as `thread_map`

_DEFAULT_MAX_WORKERS = 8  # unless OMP_NUM_THREADS gives another limit
_in_worker = contextvars.ContextVar("in_worker", default=False)


class _BlasLimit:
    """A context manager that holds BLAS to one thread. Any threads may enter it, and nest it.

    In most builds of BLAS the limit belongs to the process. So the first holder sets it, and the
    last to leave undoes it. threadpoolctl undoes a limit only from the thread that set it, and the
    last holder is seldom the first, so a dedicated thread does both.

    In OpenMP builds the limit belongs to each thread. So every holder also limits any library
    that still has several threads from its point of view, and restores that library on leaving.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holder_count = 0
        self._undo_process_limit = ExitStack()
        # Its list `limited` has, for each level of nesting, the libraries and their thread counts.
        self._per_thread = threading.local()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holder_count:
                self._limit_process()
            self._holder_count += 1
        self._limit_this_thread()

    def __exit__(self, *_: object) -> None:
        for blas, thread_count in self._per_thread.limited.pop():
            blas.set_num_threads(thread_count)
        with self._lock:
            self._holder_count -= 1
            if not self._holder_count:
                with suppress(RuntimeError):
                    self._undo_process_limit.close()

    def _limit_process(self) -> None:
        """Set the limit from a dedicated thread, which stays until it has undone the limit."""
        # No thread starts once the main one has ended; BLAS then stays as it is.
        with suppress(RuntimeError), ExitStack() as undo:
            dedicated_thread = undo.enter_context(ThreadPoolExecutor(1))
            limit = ExitStack()
            dedicated_thread.submit(_limit_blas, limit).result()
            undo.callback(lambda: dedicated_thread.submit(limit.close).result())
            self._undo_process_limit = undo.pop_all()

    def _limit_this_thread(self) -> None:
        """Limit the libraries that still have several threads, and note how many they had."""
        multithreaded = []
        for blas in _controller(len(sys.modules)).lib_controllers:
            thread_count = blas.num_threads or 1
            if thread_count > 1:
                multithreaded.append((blas, thread_count))
        vars(self._per_thread).setdefault("limited", []).append(multithreaded)
        for blas, _ in multithreaded:
            blas.set_num_threads(1)


def _limit_blas(stack: ExitStack) -> None:
    """Hold BLAS to one thread until the stack is closed."""
    stack.enter_context(_controller(len(sys.modules)).limit(limits=1))


@functools.lru_cache(maxsize=1)
def _controller(_module_count: int) -> threadpoolctl.ThreadpoolController:
    """Find the BLAS libraries that are loaded.

    That takes milliseconds, and only an import can load another library. So the result is cached,
    with the number of imported modules as the key.
    """
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


single_threaded_blas = _BlasLimit()


def worker_count() -> int:
    """The threads to use: the cores allowed, capped by ``OMP_NUM_THREADS``; one within a worker."""
    if _in_worker.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(setting) if setting.isdigit() else _DEFAULT_MAX_WORKERS
    return max(1, min(cores or 1, limit))


@contextmanager
def as_worker() -> Iterator[None]:
    """Mark the enclosed work as one of several running at once, so it starts no threads."""
    token = _in_worker.set(True)
    try:
        with single_threaded_blas:
            yield
    finally:
        _in_worker.reset(token)


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function to each item on several threads, and return the results in order.

    Ctrl-C or a failure stops the remaining work.
    """
    with repeated_map(len(items)) as map_on_threads:
        return map_on_threads(function, items)


@contextmanager
def repeated_map(
    count: int,
) -> Iterator[Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]]:
    """Yield a function like `thread_map` that keeps its threads from one call to the next.

    ``count`` is the number of items in each call, and so the most threads that can be of use.
    """
    workers = min(worker_count(), count)
    if workers <= 1:
        yield lambda function, items: [function(item) for item in items]
        return

    def map_on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        futures = [_submit(pool, functools.partial(function, item)) for item in items]
        return [future.result() for future in futures]

    with _pool(workers) as pool:
        yield map_on_threads


@contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool of threads whose jobs, waiting or running, are cancelled by any exception."""
    with single_threaded_blas, ThreadPoolExecutor(workers) as pool:
        try:
            yield pool
        except BaseException:
            progress.cancel()
            pool.shutdown(cancel_futures=True)
            raise


def _submit(pool: ThreadPoolExecutor, job: Callable[[], Result]) -> Future[Result]:
    """Start a job as a worker, with the caller's context variables, such as its progress bar."""

    def run() -> Result:
        with as_worker():
            return job()

    return pool.submit(contextvars.copy_context().run, run)


def run_in_parallel(
    side: Callable[[], SideResult], main: Callable[[], Result]
) -> tuple[SideResult, Result]:
    """Run the ``side`` job on another thread, while ``main`` runs here and may use every core."""
    if worker_count() <= 1:
        return side(), main()
    with _pool(1) as pool:
        side_future = _submit(pool, side)
        main_result = main()
        return side_future.result(), main_result
