"""Draw one series of a forecast through time as a fan chart, with the observations."""

import math
from collections.abc import Sequence

import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.arrays import Array
from xar_uq._forecast.forecast import Forecast, is_logarithmic
from xar_uq._roles.criteria import is_named_only_for, is_time
from xar_uq._roles.role import Role
from xar_uq._values.pointwise import cleaned
from xar_uq._values.unwrapping import unwrapped
from xar_uq.plot import _style

_INCHES_PER_LEGEND_ENTRY = 1.1
_HEADROOM_PER_LEGEND_ROW = 0.14  # as a share of the data's range


def timeseries(
    forecast: Forecast,
    observed: xr.DataArray | None = None,
    *,
    ax: Axes | None = None,
    levels: Sequence[float] = (0.5, 0.95),
    label: str | None = None,
) -> list[Artist]:
    """Draw a one-dimensional forecast with its central intervals and the observations.

    Stretches that are not `Forecast.supported` are hatched.

    Parameters
    ----------
    forecast : Forecast
        Along one dimension, which is usually time.
    observed : xarray.DataArray, optional
        The observations, which are matched to the forecast by label and drawn as dots.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default on a new figure.
    levels : sequence of float
        The probability of each central interval.
    label : str, optional
        The quantity's name, by default the observations' ``long_name`` or name.

    Returns
    -------
    list of matplotlib.artist.Artist
        The bands from widest to narrowest, the centre line, then any observations.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(300)
    >>> model = xar_uq.fit(ds, "error", inputs="L", backend="constant")
    >>> day = ds.isel(time=slice(24))
    >>> *bands, centre, dots = xar_uq.plot.timeseries(model.predict(day, "forecast"), day.observed)
    >>> len(bands)
    2
    >>> plt.close(centre.figure)
    """
    if not isinstance(forecast, Forecast) or forecast.mu.squeeze().ndim != 1:
        raise ValueError(
            f"Expected a Forecast along one dimension, not {forecast!r:.100}. Select one series "
            "first, as in forecast.sel(station=1)."
        )
    centre = forecast.mu.squeeze()
    if not centre.size:
        raise ValueError("The forecast has no points, so there is nothing to draw.")
    times, time_label = _time_axis(centre)
    order = times.argsort(kind="stable")
    times = times[order]
    ax = _style.axes_or_new(ax, (7.5, 3.2))

    entries: list[tuple[Artist, str]] = []  # for the legend
    widest_first = sorted(np.atleast_1d(levels).tolist(), reverse=True)
    for index, level in enumerate(widest_first):
        low, high = (end.squeeze().values[order] for end in forecast.interval(level))
        opacity = min(0.2 + 0.15 * index, 1)
        band = ax.fill_between(times, low, high, color=_style.BLUE, alpha=opacity, linewidth=0)
        entries.append((band, f"{100 * level:g} %"))
    if centre.dtype.kind == "f":  # a censored distribution's centre may lie beyond its bounds
        lower, upper = (forecast.quantile(level).squeeze().values for level in (0, 1))
        centre = centre.copy(data=np.clip(centre.values, lower, upper))
    (line,) = ax.plot(times, centre.values[order], color=_style.BLUE, linewidth=1)
    entries.append((line, "centre"))
    if observed is not None:
        (dots,) = ax.plot(times, _observations_like(centre, observed)[order], "k.", markersize=3)
        entries.append((dots, "observed"))
    artists = [artist for artist, _ in entries]

    is_log = is_logarithmic(forecast)
    if is_log:
        ax.set_yscale("log")
        ax.autoscale(axis="y")
    is_unsupported = (~forecast.supported.squeeze() & centre.notnull()).values[order]
    bottom, top = ax.get_ylim()
    if is_unsupported.any():
        entries.append((_hatch_times(ax, times, is_unsupported, bottom, top), "unsupported"))

    width = _style.width_in_inches(ax)
    if times.dtype.kind == "M":
        _set_date_ticks(ax, width)
        if width <= 4:  # the date stands where the label would
            time_label = ""
    ax.margins(x=0)
    legend_columns = len(entries) if width > _INCHES_PER_LEGEND_ENTRY * len(entries) else 2
    headroom = _HEADROOM_PER_LEGEND_ROW * math.ceil(len(entries) / legend_columns)
    if is_log:
        ax.set_ylim(bottom, top * (top / bottom) ** headroom)
    else:
        ax.set_ylim(bottom, top + (top - bottom) * headroom)
    _style.set_labels(ax, time_label, _style.axis_label(centre, label or _quantity_name(observed)))
    _style.legend(
        ax, entries, loc="upper left", ncols=legend_columns, columnspacing=1, borderaxespad=0.2
    )
    return artists


def _observations_like(centre: xr.DataArray, observed: object) -> Array:
    """The user's observations as clean numbers, (time,), at the labels of the forecast's centre."""
    observed = _style.checked_data_array(observed, "observed")
    values = cleaned(match_to_labels(observed, centre, "observed")).squeeze()
    if values.dims != centre.dims:
        raise ValueError(
            f"observed lies along {values.dims}, and the forecast along {centre.dims}."
        )
    return values.values


def _set_date_ticks(ax: Axes, width: float) -> None:
    """Put concise dates on the x axis, as many as fit in ``width`` inches."""
    locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=max(6, int(1.4 * width)))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))


def _hatch_times(ax: Axes, times: Array, is_hatched: Array, bottom: float, top: float) -> Artist:
    """Hatch from ``bottom`` to ``top`` at some of the sorted ``times``; both arrays are (time,).

    Each time's stretch reaches halfway to its neighbours, so that a single one shows.
    """
    middles = times[:-1] + (times[1:] - times[:-1]) / 2
    starts_and_ends = np.concatenate([times[:1], middles.repeat(2), times[-1:]])
    return ax.fill_between(
        starts_and_ends,
        bottom,
        top,
        where=is_hatched.repeat(2).tolist(),
        facecolor="none",
        edgecolor="0.8",
        linewidth=0,
        hatch="///",
        zorder=0,
    )


def _quantity_name(observed: xr.DataArray | None) -> str:
    """The observations' name, or "value" if it is only a word such as "observed"."""
    name = None if observed is None else observed.attrs.get("long_name", observed.name)
    says_nothing = name is None or is_named_only_for(name, Role.OBSERVED)
    return "value" if says_nothing else str(name)


def _time_axis(series: xr.DataArray) -> tuple[Array, str]:
    """Values, (time,), that Matplotlib can put on the x axis for a series, and the axis label.

    The series' own dimension is used, unless that is not a time and another coordinate is.
    """
    (dim,) = series.dims
    time_variables = [
        name
        for name, coord in series.coords.items()
        if coord.ndim and is_time(name, coord.variable)
    ]
    axis = series[dim if dim in time_variables or not time_variables else time_variables[0]]
    has_time_zone = getattr(axis.dtype, "tz", None) or getattr(axis.values[0], "tzinfo", None)
    if has_time_zone:
        return unwrapped(axis.variable).values, f"{axis.name} [UTC]"
    if axis.dtype.kind in "fiuM":
        return axis.values, _style.axis_label(axis)
    if axis.dtype.kind == "m":
        return axis.values / np.timedelta64(1, "h"), f"{axis.name} [h]"
    if hasattr(axis.values[0], "calendar"):  # Matplotlib knows only the usual calendar
        return axis.dt.decimal_year.values, "year"
    return np.arange(axis.size), str(dim)
