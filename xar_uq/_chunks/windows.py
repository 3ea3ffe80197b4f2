"""Sample a few thousand points of some variables, without reading the whole of lazy ones.

Checks of the data, such as the search for the two variables whose difference the errors are, need
only a quick look. A *window* is a strided slice along each dimension, which is applied to every
variable so that all are read at the same points.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array

_WINDOW_POINTS = 4096
_MIN_SPAN = 8  # indices along a dimension; a shorter chunk is extended into its neighbours
# The chunks that are looked at, as fractions of the way along each dimension.
_FIRST = 0
_MIDDLE = 0.5
_LAST = 1


def sample_windows(variables: Sequence[xr.Variable]) -> Iterator[list[Array]]:
    """Yield the values of every variable in one window after another.

    Eager data give one window, which is spread over all the points. Lazy data give a window in
    their middle chunk and then, if the caller goes on, in their first and their last chunk.

    The first variable must have all the others' dimensions. Each array is broadcast to the shape
    that the first variable has within the window.
    """
    is_lazy = any(variable.chunks for variable in variables)
    fractions = (_MIDDLE, _FIRST, _LAST) if is_lazy else (_FIRST,)
    for fraction in fractions:
        spans = _chunk_spans(variables, fraction)
        yield _read_window(variables, _strided_window(spans, _WINDOW_POINTS))


def read_evenly_spaced(variables: Sequence[xr.Variable], points: int) -> list[Array]:
    """Read every variable at about ``points`` evenly spaced points, whatever the chunks are.

    The first variable must have all the others' dimensions, and the arrays are broadcast to it.
    """
    spans = {dim: range(size) for dim, size in variables[0].sizes.items()}
    return _read_window(variables, _strided_window(spans, points))


def _read_window(variables: Sequence[xr.Variable], window: Mapping[Hashable, slice]) -> list[Array]:
    """Load a window of each variable, broadcast to the window of the first."""
    parts = {
        f"_{index}": variable.isel(window, missing_dims="ignore")
        for index, variable in enumerate(variables)
    }
    # Computed as one Dataset, lazy variables share the reads that they have in common.
    loaded = xr.Dataset(parts).compute().variables
    sizes = loaded["_0"].sizes
    return [loaded[name].set_dims(sizes).values for name in parts]


def _chunk_spans(variables: Sequence[xr.Variable], fraction: float) -> dict[Hashable, range]:
    """For each dimension, the indices of the chunk that lies ``fraction`` of the way along it.

    The first variable that is chunked along a dimension decides. Other dimensions are taken whole.
    """
    spans = {dim: range(size) for dim, size in variables[0].sizes.items()}
    for variable in reversed(variables):
        for dim, chunks in variable.chunksizes.items():
            size = variable.sizes[dim]
            chunk_index = round(fraction * (len(chunks) - 1))
            length = min(size, max(chunks[chunk_index], _MIN_SPAN))
            start = min(sum(chunks[:chunk_index]), size - length)
            spans[dim] = range(start, start + length)
    return spans


def _strided_window(spans: Mapping[Hashable, range], points: int) -> dict[Hashable, slice]:
    """Choose a stride through each dimension's span, so that about ``points`` points are left.

    The dimensions share the points equally. The shortest come first, so that a long dimension can
    use what a short one cannot.
    """
    window = {}
    shortest_first = sorted(spans, key=lambda dim: len(spans[dim]))
    for index, dim in enumerate(shortest_first):
        span = spans[dim]
        dims_left = len(spans) - index
        equal_share = round(points ** (1 / dims_left))
        count = min(len(span), max(1, equal_share))
        stride = int(np.ceil(len(span) / count))
        window[dim] = slice(span.start, span.stop, stride)
        points //= count
    return window
