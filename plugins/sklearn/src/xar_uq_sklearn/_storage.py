"""Fitted regressors as bytes, through skops and without pickle.

A file never decides what is trusted. Beyond skops' own list, only the types that the user names
are, and those that the user's own regressor turns out to hold when it is fitted here.
"""

import functools
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np


def dumped(clones: list[Any]) -> np.ndarray:
    import skops.io

    try:
        data = skops.io.dumps(clones, compression=zipfile.ZIP_DEFLATED, compresslevel=1)
    except Exception as error:
        raise ValueError(f"{_cannot(clones[0])} ({error}).") from error
    return np.frombuffer(data, np.uint8)


def loaded(stored: np.ndarray, trusted: Sequence[str], unfitted: Any, columns: int) -> list[Any]:
    contents = _contents(stored.tobytes())
    if contents.clones is None:
        contents.load(set(trusted), unfitted, columns)
    assert contents.clones is not None
    return contents.clones


class _Contents:
    """Keeps the regressors once they have been loaded."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.clones: list[Any] | None = None

    def load(self, trusted: set[str], unfitted: Any, columns: int) -> None:
        import skops.io

        needed = skops.io.get_untrusted_types(data=self.data)
        if (others := set(needed) - trusted) and (others := others - _types_in(unfitted, columns)):
            raise ValueError(
                f"its regressor holds types that are not trusted: {sorted(others)}. If you trust "
                "them, pass backend=Regressor(<the same regressor>, trusted=[<their names>])."
            )
        try:
            self.clones = skops.io.loads(self.data, trusted=needed)
        except Exception as error:
            raise ValueError(f"{_cannot(unfitted)} ({error!r}).") from error


_contents = functools.lru_cache(maxsize=64)(_Contents)


def _types_in(unfitted: Any, columns: int) -> set[str]:
    import skops.io

    table = np.random.default_rng(0).normal(size=(200, columns))
    try:
        with warnings.catch_warnings(action="ignore"):
            unfitted.fit(table, np.exp(table.mean(axis=1)))
        return set(skops.io.get_untrusted_types(data=skops.io.dumps(unfitted)))
    except Exception:  # it needs other data; the user can still name its types
        return set()


def _cannot(regressor: Any) -> str:
    return f"skops cannot store this {type(regressor).__name__}, and a model holds no pickle"
