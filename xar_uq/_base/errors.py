"""The library's exception and warning classes, and helpers that word and issue messages."""

import contextvars
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# A context variable, so that silencing one thread leaves the warnings of the others.
_is_silenced = contextvars.ContextVar("silent", default=False)


class UQWarning(UserWarning):
    """The result stands, but something in the data deserves a look."""


class NotFittedError(ValueError):
    """Raised by ``ds.aruq`` if the Dataset object remembers no model, and none was passed."""


def warn(message: str) -> None:
    """Issue a `UQWarning` that points at the first caller outside the library."""
    if _is_silenced.get():
        return
    frame = inspect.currentframe()
    stack_level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "xar_uq":
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, UQWarning, stacklevel=stack_level)


def is_silenced() -> bool:
    """Whether the caller is within `silenced`."""
    return _is_silenced.get()


@contextmanager
def silenced() -> Iterator[None]:
    """Make `warn` do nothing in the enclosed code. Other threads still warn.

    This serves a first look at data that will be read again, which would otherwise warn twice.
    """
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def quoted_list(items: Iterable[object], most: int = 8) -> str:
    """Write up to ``most`` items for a message and count the rest, as in "'a', 'b' and 3 more"."""
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    if not texts:
        return "none"
    first_few = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{first_few} and {len(texts) - most} more"
    return first_few


def unknown_name_error(kind: str, name: object, available: Iterable[object]) -> ValueError:
    """Build the error for a name that does not exist, with suggestions of similar names.

    ``kind`` says what was sought, such as "variable", and ``available`` lists the valid names.
    """
    names = [str(item) for item in available]
    by_lower_case = {item.lower(): item for item in names}
    matches = difflib.get_close_matches(str(name).lower(), by_lower_case)
    suggestions = [item for lower_case, item in by_lower_case.items() if lower_case in matches]
    hint = f"Did you mean {quoted_list(suggestions)}? " if suggestions else ""
    return ValueError(f"There is no {kind} {name!r}. {hint}Available: {quoted_list(names, 20)}.")
