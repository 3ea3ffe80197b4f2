"""Load the kernels on first use, and call them without holding Python's lock."""

import ctypes
import functools
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.ctypeslib import ndpointer

from xar_uq._base.arrays import Array

_FLOATS = ndpointer(np.float32, flags=["C_CONTIGUOUS", "ALIGNED"])
_RESULTS = ndpointer(np.float32, flags=["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
_STRIDED = ndpointer(np.float32, ndim=2, flags="ALIGNED")  # its strides are passed too
_COUNTS = ndpointer(np.int64, flags=["C_CONTIGUOUS", "ALIGNED"])
_DOUBLES = ndpointer(np.float64, flags=["C_CONTIGUOUS", "ALIGNED"])
_SUMS = ndpointer(np.float64, flags=["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
_COUNT, _FLOAT, _DOUBLE = ctypes.c_int64, ctypes.c_float, ctypes.c_double
_NO = "", "0", "false", "no", "off"  # values of XAR_UQ_NO_KERNELS that leave the kernels on


class _CountsOrNone:
    @staticmethod
    def from_param(value: Array | None) -> Any:
        return None if value is None else _COUNTS.from_param(value)


# The arguments of each function of kernels.c, in their order there.
_NETWORK = {"members": _COUNT, "sizes": _COUNTS, "layers": _COUNT}
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "add_series": {
        "values": _DOUBLES,
        "n": _COUNT,
        "intercept": _DOUBLE,
        "slope": _DOUBLE,
        "first_angle": _DOUBLE,
        "angle_slope": _DOUBLE,
        "pairs": _FLOATS,
        "terms": _COUNT,
        "sums": _SUMS,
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


class _Kernels(NamedTuple):
    variant: str
    library: ctypes.CDLL | None


def load(path: Path) -> ctypes.CDLL:
    """Open a library of kernels, and declare the types of its functions' arguments."""
    library = ctypes.CDLL(str(path))
    for name, arguments in _ARGUMENTS.items():
        getattr(library, name).argtypes = list(arguments.values())
    return library


def runnable_variants() -> list[str]:
    """The variants that were built and that this processor can run, the fastest last."""
    from xar_uq._base.compiled.building import VARIANTS, path_of

    try:
        widest = load(path_of("plain")).widest_vectors()
    except OSError:
        return []
    return [variant for variant in list(VARIANTS)[: widest + 1] if path_of(variant).exists()]


@functools.cache
def _kernels() -> _Kernels:
    from xar_uq._base.compiled.building import path_of

    for variant in reversed(runnable_variants()):
        with suppress(OSError):
            return _Kernels(variant, load(path_of(variant)))
    return _Kernels("", None)


def is_switched_off() -> bool:
    return os.environ.get("XAR_UQ_NO_KERNELS", "").strip().lower() not in _NO


def is_available() -> bool:
    return not is_switched_off() and _kernels().library is not None


def description() -> str:
    """Which kernels are in use, or why none is."""
    if is_switched_off():
        return "none, as XAR_UQ_NO_KERNELS is set; NumPy does their work"
    if not is_available():
        return "none, as none was built for this platform; NumPy does their work"
    return f"compiled ({_kernels().variant})"


def call(name: str, **arguments: Array | int | float | None) -> None:
    """Call a kernel with its arguments by name.

    Raises
    ------
    ctypes.ArgumentError
        If an array has the wrong type or layout, or is read-only and would be written to.
    """
    if getattr(_kernels().library, name)(*(arguments[argument] for argument in _ARGUMENTS[name])):
        raise MemoryError(name)
