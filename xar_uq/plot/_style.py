"""The colours, labels, legends and captions that all the plots share.

Names and units come from the user's data, so they are always set as plain text, and never read as
Matplotlib's mathtext or as TeX. A *panel* is one Axes of a figure that has several.
"""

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

# Okabe and Ito's palette, which is safe for colour-blind readers.
BLUE = "#0072B2"
VERMILION = "#D55E00"
ORANGE = "#E69F00"
SKY_BLUE = "#56B4E9"
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", ORANGE, SKY_BLUE, "#000000")
_DASHES = ("-", "--", "-.", ":")

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # keywords for any text
NARROW_INCHES = 1.3  # the width of a panel of which three fit in one column of a journal

_DISPLAY_NAMES = {
    "sigma": "σ",
    "sigma_low": "σ, low end",
    "sigma_high": "σ, high end",
    "None": "value",  # an array without a name
    "bias": "centre",
    "quantiles": "quantile",
    "skill": "CRPS skill",
    "rms_error": "RMS error",
    "rms_sigma": "RMS σ",
}
# A one-digit exponent of a unit, as in m^2, m**2 and s-1, or straight after m, s, cm or km.
_EXPONENT = re.compile(r"(?<=[A-Za-z])(?:\^|\*\*|(?=-)|(?<=\b[ms])|(?<=\b[ck]m))(-?\d)(?![\d.])")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"
_MAX_HELD_VALUES = 12  # that a caption lists


def curve_style(index: int) -> tuple[str, str]:
    """The colour and the line style of the curve with this index in a panel."""
    return _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (4.8, 3.6)) -> Axes:
    """The user's axes, or else those of a new figure of ``size`` inches."""
    if ax:
        return ax
    _, new_axes = plt.subplots(figsize=size, layout="constrained")
    return new_axes


def checked_data_array(argument: object, name: str) -> xr.DataArray:
    """Return the ``argument`` called ``name``, or raise if it is not a DataArray."""
    if not isinstance(argument, xr.DataArray):
        raise ValueError(
            f"{name} must be a DataArray, such as ds['error'], not {type(argument).__name__}."
        )
    return argument


def checked_axes(ax: Any, count: int) -> list[Any]:
    """Flatten the user's axes into a list, or raise if there are not ``count`` of them."""
    panels = list(np.ravel(ax))
    if len(panels) != count:
        raise ValueError(f"There are {count} panels but {len(panels)} axes; pass one for each.")
    return panels


def width_in_inches(ax: Axes) -> float:
    """The width that an axes is allotted in its figure, before any fixed aspect shrinks it."""
    return float(ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi)


def finite_range(values: Array) -> tuple[float, float]:
    """The least and the greatest finite value in an array (any shape), or 0 and 1 if none is."""
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def typeset_units(units: str) -> str:
    """Raise exponents by Unicode, which needs no markup: log10(cm-3) becomes log₁₀(cm⁻³)."""
    raised = _EXPONENT.sub(lambda match: match[1].translate(_SUPERSCRIPTS), units)
    return re.sub(r"\blog_?10\b", "log₁₀", raised)


def display_name(name: Hashable) -> str:
    """What a picture calls a variable, such as "σ" for "sigma"."""
    return _DISPLAY_NAMES.get(str(name), str(name))


def axis_label(array: xr.DataArray, name: str | None = None) -> str:
    """An array's name, or else ``name``, with its units. Durations are drawn in hours."""
    name = name or display_name(array.name)
    units = "h" if array.dtype.kind == "m" else units_of(array.variable)
    return f"{name} [{typeset_units(units)}]" if units and units != "1" else name


def describe_held_values(field: xr.DataArray, panel_dims: Sequence[Hashable] = ()) -> str:
    """Say at which values a field's other inputs are held, as in "Held at Kp = 3".

    The text lists the scalar coordinates, and any coordinates along ``panel_dims`` (the dimensions
    that are split into panels) that the panels' titles omit. It is empty if there are none.
    """
    held = [_describe_scalar(coord) for coord in field.coords.values() if not coord.ndim]
    varying = _coords_along(field, panel_dims)
    if len(varying) > 1:  # a single one goes into the titles
        for coord in varying:
            values = "/".join(map(_format_value, coord.values.ravel()))
            held.append(f"{coord.name} = {values}")
    if not held:
        return ""
    text = "Held at " + ", ".join(held[:_MAX_HELD_VALUES])
    if len(held) > _MAX_HELD_VALUES:
        text += f" and {len(held) - _MAX_HELD_VALUES} more"
    return text


def _coords_along(data: xr.Dataset | xr.DataArray, dims: Sequence[Hashable]) -> list[xr.DataArray]:
    """The auxiliary coordinates that vary only along ``dims``, as Kp may along time."""
    coords = (coord for name, coord in data.coords.items() if name not in dims)
    return [coord for coord in coords if coord.ndim and set(coord.dims) <= set(dims)]


def caption(panels: Sequence[Axes], text: str) -> None:
    """Write small print under some panels. If they fill the figure, its layout makes room."""
    figure: Any = panels[0].figure
    lower_left = min(panels, key=lambda ax: (ax.bbox.y0.round(), ax.bbox.x0))
    other_axes = [ax for ax in figure.axes if ax not in panels and ax.get_label() != "<colorbar>"]
    spans_figure = not other_axes and figure.get_layout_engine() and not figure.get_supxlabel()

    panel_width = width_in_inches(lower_left)
    text_width = figure.bbox.width / figure.dpi if spans_figure else panel_width
    font_size, letters_per_inch = ("xx-small", 21) if panel_width < NARROW_INCHES else ("small", 15)
    text = textwrap.fill(text, max(16, int(text_width * letters_per_inch)))
    text = text.replace(_NO_BREAK_SPACE, " ")
    if spans_figure:
        figure.supxlabel(text, fontsize=font_size, x=0.02, ha="left", **PLAIN_TEXT)
    else:
        anchor = lower_left.xaxis.label if lower_left.axison else "axes fraction"
        placement: dict[str, Any] = {
            "xycoords": ("axes fraction", anchor),
            "textcoords": "offset points",
            "va": "top",
        }
        lower_left.annotate(text, (0, 0), (0, -3), fontsize=font_size, **placement, **PLAIN_TEXT)


def set_labels(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN_TEXT)
    ax.set_ylabel(y, **PLAIN_TEXT)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """Add a legend of (artist, label) ``entries``. The ``options`` are those of ``ax.legend``."""
    handles = [handle for handle, _ in entries]
    options = {"frameon": False} | options
    # Labels are set afterwards, because Matplotlib hides those that start with an underscore.
    box = ax.legend(handles, ["."] * len(handles), fontsize="small", **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN_TEXT)


def _format_value(value: Any) -> str:
    """A coordinate's value in short: a date, a duration, a bin, a number or anything else."""
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(":00")
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):g} h"
    if isinstance(value, pd.Interval):
        low = value.left
        # pandas lowers the first edge by a thousandth so as to include it.
        if isinstance(low, float) and value.length > 0.5:
            low = round(low, 2) + 0.0  # adding zero turns −0 into 0
        return f"{_format_value(low)} to {_format_value(value.right)}"
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _describe_scalar(coord: xr.DataArray) -> str:
    """A scalar coordinate as "name = value units", which does not break across lines."""
    value = coord.values[()]
    if isinstance(value, np.datetime64):
        return _format_value(value)
    name = str(coord.name).removesuffix("_bins")
    text = f"{name} = {_format_value(value)}"
    units = units_of(coord.variable)
    if units and units != "1" and coord.dtype.kind in "fiu":
        text += f" {typeset_units(units)}"
    return text.replace(" ", _NO_BREAK_SPACE)


def titled_slices(
    data: xr.Dataset | xr.DataArray, dims: Sequence[Hashable], max_count: int
) -> Iterator[tuple[dict[Hashable, int], str]]:
    """Yield the ``isel`` indexers and a title for each combination of labels along ``dims``.

    Each becomes a panel or a curve, so more than ``max_count`` combinations are refused.
    """
    shape = [data.sizes[dim] for dim in dims]
    if not 0 < np.prod(shape) <= max_count:
        raise ValueError(
            f"Cannot draw {np.prod(shape)} combinations of {list(dims)}; between 1 and {max_count} "
            "fit in a figure. Select some with .sel or .isel."
        )
    varying = _coords_along(data, dims)
    for indices in np.ndindex(*shape):
        indexers = dict(zip(dims, indices, strict=True))
        parts = [_describe_scalar(data[dim][index]) for dim, index in indexers.items()]
        if len(varying) == 1:  # several would crowd the title, and go into the caption
            parts.append(_describe_scalar(varying[0].isel(indexers, missing_dims="ignore")))
        yield indexers, ", ".join(parts).replace(_NO_BREAK_SPACE, " ")
