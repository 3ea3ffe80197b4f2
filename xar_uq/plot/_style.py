"""Colours, labels and data preparation that all the plots share."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xar_uq._samples.values.kinds import units_of

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, size: tuple[float, float] = (4.8, 3.6)) -> Axes:
    return ax or plt.subplots(figsize=size, layout="constrained")[1]


def data_array(given: object, role: str) -> xr.DataArray:
    if not isinstance(given, xr.DataArray):
        raise ValueError(
            f"{role} must be a DataArray, such as ds['error'], not {type(given).__name__}."
        )
    return given


def label(array: xr.DataArray, name: str | None = None) -> str:
    """A variable's name with its units."""
    name = name or {"sigma": "σ", "None": "value"}.get(str(array.name), str(array.name))
    units = units_of(array.variable)
    return f"{name} [{units}]" if units and units != "1" else name


def set_labels(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    # Texts are set afterwards, because matplotlib hides labels that start with an underscore.
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["."] * len(handles), fontsize="small", frameon=False, **options)
    for text, (_, words) in zip(box.get_texts(), entries, strict=True):
        text.set(text=words, **PLAIN)


def _value(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(":00")
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):g} h"
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def slices(
    data: xr.Dataset | xr.DataArray, dims: Sequence[Hashable], most: int
) -> Iterator[tuple[dict[Hashable, int], str]]:
    """The index and title of each combination of labels along some dimensions."""
    shape = [data.sizes[dim] for dim in dims]
    if not 0 < np.prod(shape) <= most:
        raise ValueError(
            f"Cannot draw {np.prod(shape)} combinations of {list(dims)}; between 1 and {most} "
            "fit in a figure. Select some with .sel or .isel."
        )
    for index in np.ndindex(*shape):
        places = dict(zip(dims, index, strict=True))
        words = []
        for dim, place in places.items():
            value = data[dim].values[place]
            name = (
                "" if isinstance(value, np.datetime64) else f"{str(dim).removesuffix('_bins')} = "
            )
            words.append(name + _value(value))
        yield places, ", ".join(words)
