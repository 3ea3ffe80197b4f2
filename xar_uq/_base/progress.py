"""Show one progress bar for a fit, and let the fit's threads be told to stop.

A fit runs within `progress_bar`. Code at any depth then announces steps with `expect` and counts
them with `advance`, which is also where a thread notices that `cancel` was called. The bar is found
through a context variable, so no function has to pass it on. Outside `progress_bar`, the calls do
nothing.
"""

import contextvars
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

_QUIET_SECONDS = 2.0  # work that ends sooner shows no bar


@dataclass(frozen=True)
class _Monitor:
    """What the threads of one fit share."""

    bar: Any = None  # a tqdm bar, or None if none is shown
    stop: threading.Event = field(default_factory=threading.Event)  # set to cancel the fit
    lock: Any = field(default_factory=threading.Lock)  # guards the bar's counts


_current_monitor = contextvars.ContextVar[_Monitor | None]("monitor", default=None)


def _is_interactive() -> bool:
    """Whether standard error goes to a notebook or a terminal, and not to a log."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


@contextmanager
def _using(monitor: _Monitor | None) -> Iterator[None]:
    """Make a monitor the current one for the enclosed code."""
    token = _current_monitor.set(monitor)
    try:
        yield
    finally:
        _current_monitor.reset(token)


@contextmanager
def progress_bar(description: str) -> Iterator[None]:
    """Show a labelled bar for the enclosed work if it is slow, in a terminal or notebook only."""
    if not _is_interactive():
        with _using(_Monitor()):
            yield
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    bar = tqdm(desc=description, total=0, delay=_QUIET_SECONDS, leave=False, bar_format=layout)
    with bar, _using(_Monitor(bar)):
        yield


@contextmanager
def muted() -> Iterator[None]:
    """Keep the enclosed work's steps off the bar. The work can still be cancelled."""
    monitor = _current_monitor.get()
    without_bar = replace(monitor, bar=None) if monitor else None
    with _using(without_bar):
        yield


def expect(steps: int) -> None:
    """Add steps to the total that the bar counts toward."""
    monitor = _current_monitor.get()
    if monitor and monitor.bar is not None:
        with monitor.lock:
            monitor.bar.total += steps


def advance(steps: int = 1) -> None:
    """Count finished steps, or raise a CancelledError if the fit has been cancelled."""
    monitor = _current_monitor.get()
    if monitor and monitor.stop.is_set():
        raise CancelledError
    if monitor and monitor.bar is not None:
        with monitor.lock:
            monitor.bar.update(steps)


def cancel() -> None:
    """Make every thread of this fit stop at its next call of `advance`."""
    monitor = _current_monitor.get()
    if monitor:
        monitor.stop.set()
