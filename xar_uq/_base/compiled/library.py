"""Load the kernels on first use, and call them without holding Python's lock."""

import ctypes
import functools
import os
from typing import Any

import numpy as np
from numpy.ctypeslib import ndpointer

from xar_uq._base.arrays import Array

_FLOATS = ndpointer(np.float32, flags=["C_CONTIGUOUS", "ALIGNED"])
_RESULTS = ndpointer(np.float32, flags=["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
_STRIDED = ndpointer(np.float32, ndim=2, flags="ALIGNED")  # its strides are passed too
_COUNTS = ndpointer(np.int64, flags=["C_CONTIGUOUS", "ALIGNED"])
_COUNT, _FLOAT = ctypes.c_int64, ctypes.c_float


class _CountsOrNone:
    @staticmethod
    def from_param(value: Array | None) -> Any:
        return None if value is None else _COUNTS.from_param(value)


# The arguments of each function of kernels.c, in their order there.
_NETWORK = {"members": _COUNT, "sizes": _COUNTS, "layers": _COUNT}
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "fourier_sum": {
        "cosine": _FLOATS,
        "sine": _FLOATS,
        "n": _COUNT,
        "pairs": _FLOATS,
        "terms": _COUNT,
        "sums": _RESULTS,
    },
    "gaussian_crps": {"errors": _FLOATS, "sigma": _FLOATS, "n": _COUNT, "crps": _RESULTS},
    "network_outputs": {
        "parameters": _FLOATS,
        **_NETWORK,
        "matrix": _STRIDED,
        "down": _COUNT,
        "across": _COUNT,
        "rows": _CountsOrNone,
        "n": _COUNT,
        "outputs": _RESULTS,
    },
    "network_steps": {
        "state": _RESULTS,
        **_NETWORK,
        "matrix": _FLOATS,
        "rows": _COUNTS,
        "steps": _COUNT,
        "n": _COUNT,
        "targets": _FLOATS,
        "width": _COUNT,
        "kind": _COUNT,
        "beta": _FLOAT,
        "learning_rate": _FLOAT,
        "steps_before": _COUNT,
    },
}


@functools.cache
def _library() -> ctypes.CDLL | None:
    from xar_uq._base.compiled.building import path_of

    try:
        library = ctypes.CDLL(str(path_of("plain")))
        if library.has_avx2() and path_of("avx2").exists():
            library = ctypes.CDLL(str(path_of("avx2")))
    except OSError:
        return None
    for name, arguments in _ARGUMENTS.items():
        getattr(library, name).argtypes = list(arguments.values())
    return library


def is_available() -> bool:
    return not os.environ.get("XAR_UQ_NO_KERNELS") and _library() is not None


def call(name: str, **arguments: Array | int | float | None) -> None:
    """Call a kernel with its arguments by name.

    Raises
    ------
    ctypes.ArgumentError
        If an array has the wrong type or layout, or is read-only and would be written to.
    """
    if getattr(_library(), name)(*(arguments[argument] for argument in _ARGUMENTS[name])):
        raise MemoryError(name)
