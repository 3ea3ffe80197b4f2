"""Load the kernels on first use, and call them without holding Python's lock."""

import ctypes
import functools
import os

import numpy as np

from xar_uq._base.arrays import Array


@functools.cache
def _library() -> ctypes.CDLL | None:
    from xar_uq._base.compiled.building import path_of

    try:
        plain = ctypes.CDLL(str(path_of("plain")))
        is_wide = plain.has_avx2() and path_of("avx2").exists()
        return ctypes.CDLL(str(path_of("avx2"))) if is_wide else plain
    except OSError:
        return None


def is_available() -> bool:
    return not os.environ.get("XAR_UQ_NO_KERNELS") and _library() is not None


def call(name: str, *arguments: Array | int | float | None) -> None:
    """Arrays go as pointers, whole numbers as int64 and others as float32.

    The caller answers for the arrays' types, layouts and sizes.
    """
    library = _library()
    assert library is not None
    if getattr(library, name)(*map(_converted, arguments)):
        raise MemoryError(name)


def _converted(value: Array | int | float | None) -> object:
    if value is None or isinstance(value, np.ndarray):
        return ctypes.c_void_p(None if value is None else value.ctypes.data)
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int64(value)
