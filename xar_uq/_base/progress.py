"""One progress bar per fit, which also carries the request to stop to its threads."""

import contextvars
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class _Monitor:
    bar: Any = None
    stop: threading.Event = field(default_factory=threading.Event)
    lock: Any = field(default_factory=threading.Lock)


_current = contextvars.ContextVar[_Monitor | None]("monitor", default=None)


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _using(monitor: _Monitor | None) -> Iterator[None]:
    token = _current.set(monitor)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def shown(description: str) -> Iterator[None]:
    """Show a bar for the enclosed work if it lasts, in a terminal or notebook only."""
    if not _someone_is_watching():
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
    """Keep the enclosed work's own steps off the bar; it can still be stopped."""
    monitor = _current.get()
    with _using(monitor and replace(monitor, bar=None)):
        yield


def expect(steps: int) -> None:
    """Announce more steps."""
    monitor = _current.get()
    if monitor and monitor.bar is not None:
        with monitor.lock:
            monitor.bar.total += steps


def advance(steps: int = 1) -> None:
    """Count finished steps, and raise if the fit has been cancelled."""
    monitor = _current.get()
    if monitor and monitor.stop.is_set():
        raise CancelledError
    if monitor and monitor.bar is not None:
        with monitor.lock:
            monitor.bar.update(steps)


def cancel() -> None:
    """Make every thread of this fit stop at its next step."""
    if monitor := _current.get():
        monitor.stop.set()
