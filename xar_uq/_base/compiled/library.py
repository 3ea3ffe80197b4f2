"""Load the compiled inner loops, or *kernels*, on first use, and call them through ctypes.

The kernels of kernels.c train and evaluate neural networks, and sum Fourier series. ctypes releases
Python's global lock during a call, so threads can run them at once. A *variant* is a build for one
width of vector instructions. Where no variant was built, or the environment variable
``XAR_UQ_NO_KERNELS`` is set, callers do the same work in NumPy.
"""

import ctypes
import functools
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.ctypeslib import ndpointer

from xar_uq._base.arrays import Array

# The types of the kernels' arguments. ctypes refuses an array of another dtype or layout.
_FLOAT_ARRAY = ndpointer(np.float32, flags=["C_CONTIGUOUS", "ALIGNED"])
_FLOAT_OUTPUT = ndpointer(np.float32, flags=["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
_STRIDED_MATRIX = ndpointer(np.float32, ndim=2, flags="ALIGNED")  # its strides are passed too
_INTEGER_ARRAY = ndpointer(np.int64, flags=["C_CONTIGUOUS", "ALIGNED"])
_DOUBLE_ARRAY = ndpointer(np.float64, flags=["C_CONTIGUOUS", "ALIGNED"])
_DOUBLE_OUTPUT = ndpointer(np.float64, flags=["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
_INTEGER = ctypes.c_int64
_FLOAT = ctypes.c_float
_DOUBLE = ctypes.c_double

# The values of XAR_UQ_NO_KERNELS that leave the kernels on.
_FALSE_SETTINGS = "", "0", "false", "no", "off"


class _OptionalIntegerArray:
    """A ctypes argument type: an array of int64, or None for a null pointer."""

    @staticmethod
    def from_param(value: Array | None) -> Any:
        return None if value is None else _INTEGER_ARRAY.from_param(value)


# The number of networks, the units in each layer from the inputs on, and the layers of weights.
_NETWORK_SHAPE = {"members": _INTEGER, "sizes": _INTEGER_ARRAY, "layers": _INTEGER}
# The arguments of each function of kernels.c, in their order there.
_ARGUMENTS: dict[str, dict[str, Any]] = {
    # Adds a straight line and a Fourier series in each of n values to `sums`.
    "add_series": {
        "values": _DOUBLE_ARRAY,
        "n": _INTEGER,
        "intercept": _DOUBLE,
        "slope": _DOUBLE,
        "first_angle": _DOUBLE,
        "angle_slope": _DOUBLE,
        "pairs": _FLOAT_ARRAY,
        "terms": _INTEGER,
        "sums": _DOUBLE_OUTPUT,
    },
    # Writes the CRPS of a Gaussian for each of n errors to `crps`.
    "gaussian_crps": {
        "errors": _FLOAT_ARRAY,
        "sigma": _FLOAT_ARRAY,
        "n": _INTEGER,
        "crps": _FLOAT_OUTPUT,
    },
    # Writes each network's output for n rows of the matrix to `outputs`, which is (members, n).
    # `down` and `across` are the matrix's strides, in elements.
    "network_outputs": {
        "parameters": _FLOAT_ARRAY,
        **_NETWORK_SHAPE,
        "matrix": _STRIDED_MATRIX,
        "down": _INTEGER,
        "across": _INTEGER,
        "rows": _OptionalIntegerArray,
        "n": _INTEGER,
        "outputs": _FLOAT_OUTPUT,
    },
    # Takes steps of Adam on batches of n rows, and updates the networks' `state` in place.
    "network_steps": {
        "state": _FLOAT_OUTPUT,
        **_NETWORK_SHAPE,
        "matrix": _FLOAT_ARRAY,
        "rows": _INTEGER_ARRAY,
        "steps": _INTEGER,
        "n": _INTEGER,
        "targets": _FLOAT_ARRAY,
        "width": _INTEGER,
        "kind": _INTEGER,
        "beta": _FLOAT,
        "learning_rate": _FLOAT,
        "steps_before": _INTEGER,
    },
}


class _Kernels(NamedTuple):
    """The variant in use and its library, which is None if no variant can be loaded."""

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
    supported = list(VARIANTS)[: widest + 1]
    return [variant for variant in supported if path_of(variant).exists()]


@functools.cache
def _kernels() -> _Kernels:
    """Load the fastest variant that opens."""
    from xar_uq._base.compiled.building import path_of

    for variant in reversed(runnable_variants()):
        with suppress(OSError):
            return _Kernels(variant, load(path_of(variant)))
    return _Kernels("", None)


def is_switched_off() -> bool:
    """Whether the user has turned the kernels off with ``XAR_UQ_NO_KERNELS``."""
    return os.environ.get("XAR_UQ_NO_KERNELS", "").strip().lower() not in _FALSE_SETTINGS


def is_available() -> bool:
    """Whether `call` may be used."""
    return not is_switched_off() and _kernels().library is not None


def description() -> str:
    """Which kernels are in use, or why none is."""
    if is_switched_off():
        return "none, as XAR_UQ_NO_KERNELS is set; NumPy does their work"
    if not is_available():
        return "none, as none was built for this platform; NumPy does their work"
    return f"compiled ({_kernels().variant})"


def call(name: str, **arguments: Array | int | float | None) -> None:
    """Call a kernel with its arguments by name (see `_ARGUMENTS`). It writes into one of them.

    Raises
    ------
    ctypes.ArgumentError
        If an array has the wrong type or layout, or is read-only and would be written to.
    MemoryError
        If the kernel could not allocate its working memory.
    """
    kernel = getattr(_kernels().library, name)
    has_failed = kernel(*(arguments[argument] for argument in _ARGUMENTS[name]))
    if has_failed:
        raise MemoryError(name)
