"""The library's exceptions and warnings, and help in wording them."""

import contextvars
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_silent = contextvars.ContextVar("silent", default=False)


class UQWarning(UserWarning):
    """The result stands, but something in the data deserves a look."""


class NotFittedError(ValueError):
    """This Dataset object remembers no model, and none was passed."""


def warn(message: str) -> None:
    """Issue a `UQWarning` that points at the first caller outside the library."""
    if _silent.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "xar_uq":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UQWarning, stacklevel=level)


def is_silenced() -> bool:
    return _silent.get()


@contextmanager
def silenced() -> Iterator[None]:
    """For a first look at data that are read again. Other threads still warn."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest if shown else "none"


def unknown_name_error(kind: str, name: object, known: Iterable[object]) -> ValueError:
    """Build the error for a name that does not exist, with its near matches."""
    names = [str(item) for item in known]
    folded = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), folded)
    near = [item for key, item in folded.items() if key in close]
    hint = f"Did you mean {listing(near)}? " if near else ""
    return ValueError(f"There is no {kind} {name!r}. {hint}Available: {listing(names, 20)}.")
