"""Colours, labels and data preparation that all the plots share."""

import re
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xar_uq._base.arrays import Array
from xar_uq._values.kinds import units_of

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_NAMES = {"sigma": "σ", "sigma_low": "σ, low end", "sigma_high": "σ, high end", "None": "value"}
_NAMES |= {
    "bias": "centre",
    "quantiles": "quantile",
    "skill": "CRPS skill",
    "rms_error": "RMS error",
    "rms_sigma": "RMS σ",
}
_EXPONENT = re.compile(r"(?<=[A-Za-z])(?:\^|\*\*|(?=-)|(?<=\b[ms])|(?<=\b[ck]m))(-?\d)(?![\d.])")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_HELD = 12
NARROW = 1.3  # inches: a panel of which three fit in one column of a journal


def axes(ax: Axes | None, size: tuple[float, float] = (4.8, 3.6)) -> Axes:
    return ax or plt.subplots(figsize=size, layout="constrained")[1]


def data_array(given: object, role: str) -> xr.DataArray:
    if not isinstance(given, xr.DataArray):
        raise ValueError(
            f"{role} must be a DataArray, such as ds['error'], not {type(given).__name__}."
        )
    return given


def given_axes(ax: Any, count: int) -> list[Any]:
    given = list(np.ravel(ax))
    if len(given) != count:
        raise ValueError(f"There are {count} panels but {len(given)} axes; pass one for each.")
    return given


def inches(ax: Axes) -> float:
    """The width of an axes' place in its figure."""
    return float(ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi)


def extremes(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def typeset(units: str) -> str:
    """Exponents raised by Unicode, which needs no markup: log10(cm-3) becomes log₁₀(cm⁻³)."""
    raised = _EXPONENT.sub(lambda found: found[1].translate(_SUPERSCRIPTS), units)
    return re.sub(r"\blog_?10\b", "log₁₀", raised)


def name_of(name: Hashable) -> str:
    return _NAMES.get(str(name), str(name))


def label(array: xr.DataArray, name: str | None = None) -> str:
    """A variable's name with its units."""
    name = name or name_of(array.name)
    units = "h" if array.dtype.kind == "m" else units_of(array.variable)
    return f"{name} [{typeset(units)}]" if units and units != "1" else name


def held_values(field: xr.DataArray, panels: Sequence[Hashable] = ()) -> str:
    """The field's scalar coordinates in words, and any others that its panels' titles omit."""
    held = [_stated(coord) for coord in field.coords.values() if not coord.ndim]
    if len(companions := _along(field, panels)) > 1:
        held += [f"{c.name} = {'/'.join(map(_value, c.values.ravel()))}" for c in companions]
    more = f" and {len(held) - _MOST_HELD} more" * (len(held) > _MOST_HELD)
    return "Held at " + ", ".join(held[:_MOST_HELD]) + more if held else ""


def _along(data: xr.Dataset | xr.DataArray, dims: Sequence[Hashable]) -> list[xr.DataArray]:
    """The coordinates that change from panel to panel, as Kp may along time."""
    coords = (coord for name, coord in data.coords.items() if name not in dims)
    return [coord for coord in coords if coord.ndim and set(coord.dims) <= set(dims)]


def caption(panels: Sequence[Axes], text: str) -> None:
    """Small print under some panels. If they fill the figure, its layout makes room."""
    figure, lowest = panels[0].figure, min(panels, key=lambda ax: (ax.bbox.y0.round(), ax.bbox.x0))
    others = [a for a in figure.axes if a not in panels and a.get_label() != "<colorbar>"]
    whole = not others and figure.get_layout_engine() and not figure.get_supxlabel()  # type: ignore[union-attr]
    width = figure.bbox.width / figure.dpi if whole else inches(lowest)
    size, letters_per_inch = ("xx-small", 21) if inches(lowest) < NARROW else ("small", 15)
    text = textwrap.fill(text, max(16, int(width * letters_per_inch)))
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    if whole:
        figure.supxlabel(text, fontsize=size, x=0.02, ha="left", **PLAIN)
    else:
        below = lowest.xaxis.label if lowest.axison else "axes fraction"
        place = {"xycoords": ("axes fraction", below), "textcoords": "offset points", "va": "top"}
        lowest.annotate(text, (0, 0), (0, -3), fontsize=size, **place, **PLAIN)  # type: ignore[arg-type]


def set_labels(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    # Texts are set afterwards, because matplotlib hides labels that start with an underscore.
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["."] * len(handles), fontsize="small", **{"frameon": False} | options)
    for text, (_, words) in zip(box.get_texts(), entries, strict=True):
        text.set(text=words, **PLAIN)


def _is_wide(interval: pd.Interval) -> bool:
    return isinstance(interval.left, float) and interval.length > 0.5


def _value(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(":00")
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):g} h"
    if isinstance(value, pd.Interval):
        # pandas lowers the first edge by a thousandth so as to include it.
        low = round(value.left, 2) + 0.0 if _is_wide(value) else value.left
        return f"{_value(low)} to {_value(value.right)}"
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _stated(coord: xr.DataArray) -> str:
    """One value with its name, which does not break across lines."""
    value, units = coord.values[()], units_of(coord.variable)
    if isinstance(value, np.datetime64):
        return _value(value)
    unit = f" {typeset(units)}" if units and units != "1" and coord.dtype.kind in "fiu" else ""
    words = f"{str(coord.name).removesuffix('_bins')} = {_value(value)}{unit}"
    return words.replace(" ", "\N{NO-BREAK SPACE}")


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
        words = [_stated(data[dim][place]) for dim, place in places.items()]
        if len(companions := _along(data, dims)) == 1:
            words.append(_stated(companions[0].isel(places, missing_dims="ignore")))
        yield places, ", ".join(words).replace("\N{NO-BREAK SPACE}", " ")
