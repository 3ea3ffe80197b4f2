"""Draw the reliability diagram of threshold events, from a verification report.

The report holds each event's counts in fine bins of forecast probability. Here sparse bins are
merged, and each observed frequency gets Jeffreys' binomial interval (Brown, Cai and DasGupta,
2001). That interval uses the effective number of independent points, since events come in runs.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from xar_uq._base.arrays import Array
from xar_uq.plot import _style
from xar_uq.plot._calibration import MAX_CURVES, checked_report

_MIN_POINTS = 10  # in a bin
_MIN_EVENTS = 3  # in a bin, observed or expected; and as many non-events
_MIN_LOGIT_WIDTH = 0.6  # between the starts of two bins
_MAX_CURVES_WITH_COUNTS = 2  # whose markers have their numbers of points below them
_MAX_LOGIT = 12  # of the probabilities that set the axes' limits
_TICKS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999])


class _Bins(NamedTuple):
    """One event's counts in bins of forecast probability. Each field has the shape (bin,)."""

    points: Array
    effective_points: Array  # how many independent points they count as
    expected: Array  # the sum of the forecast probabilities
    observed: Array  # the number of events

    @classmethod
    def of(cls, report: xr.Dataset) -> Self:
        """Read the report of a single event, and pool its cells."""
        prefix = "fine" if "fine_count" in report else "event"  # older reports have no fine bins
        count = report[f"{prefix}_count"]
        fields = (
            count,
            report.get("fine_effective_count", count),
            count * report[f"{prefix}_probability"],
            count * report[f"{prefix}_frequency"],
        )
        cell_dims = report["count"].dims
        return cls(*(field.sum(cell_dims).values for field in fields))

    def merged(self) -> Self:
        """Join each sparse or narrow bin to the next, and a sparse last one to those before."""
        table = np.array(self)[:, self.points > 0]  # (field, bin)
        occupied = type(self)(*table)
        if not occupied.points.size:
            return occupied
        logits = scipy.special.logit((occupied.expected / occupied.points).clip(1e-9, 1 - 1e-9))
        starts = [0]
        for cut in range(1, logits.size):
            is_wide = logits[cut] - logits[starts[-1]] > _MIN_LOGIT_WIDTH
            before_cut = type(self)(*table[:, starts[-1] : cut].sum(axis=1))
            after_cut = type(self)(*table[:, cut:].sum(axis=1))
            if is_wide and before_cut.has_enough and after_cut.has_enough:
                starts.append(cut)
        return type(self)(*np.add.reduceat(table, starts, axis=1))

    @property
    def has_enough(self) -> bool:
        """Whether a single bin, whose fields are scalars, has enough points and events to draw."""
        rarer_counts = (min(count, self.points - count) for count in (self.expected, self.observed))
        return bool(self.points >= _MIN_POINTS and max(rarer_counts) >= _MIN_EVENTS)

    def frequency_interval(self) -> Array:
        """The low and high ends, (2, bin), of Jeffreys' 95 % interval of the observed frequency."""
        events = self.effective_points * self.observed / self.points
        non_events = np.maximum(self.effective_points - events, 0)
        levels = [[0.025], [0.975]]
        return np.asarray(scipy.special.betaincinv(events + 0.5, non_events + 0.5, levels))


def event_reliability(report: xr.Dataset, *, ax: Axes | None = None) -> list[Line2D]:
    """Draw how often an event happened against its forecast probability, for each threshold.

    Both axes are logit, so that small chances can be told apart. A bar is a 95 % interval that
    counts episodes, and the number below it is the bin's points. Sparse bins are merged. A
    frequency of 0 or 1 lies on the frame.

    Parameters
    ----------
    report : xarray.Dataset
        From `SigmaModel.verify` with ``thresholds`` or ``below``. Any cells are pooled.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default on a new figure.

    Returns
    -------
    list of matplotlib.lines.Line2D
        A curve for each event.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.G(300)
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend="constant")
    >>> report = model.verify(ds, "error", thresholds=[0, 2], forecast="forecast")
    >>> curves = xar_uq.plot.event_reliability(report)
    >>> len(curves)
    2
    >>> plt.close(curves[0].figure)
    """
    report = checked_report(report)
    if "event_count" not in report:
        raise ValueError("This report has no events. Verify with thresholds=[...] or below=[...].")
    # The report's own name ends in an underscore if one of the user's dimensions had it.
    dim = "threshold_" if "threshold_" in report.coords else "threshold"
    if dim not in report.dims:  # one event was selected
        report = report.expand_dims(dim)
    thresholds = report[dim].reset_coords(drop=True)
    bins_by_event = []
    names = []
    for indexers, title in _style.titled_slices(thresholds, [dim], MAX_CURVES):
        event = report.isel(indexers)
        bins_by_event.append(_Bins.of(event).merged())
        names.append(_event_name(event, title))
    low, high = _axis_limits(bins_by_event)

    ax = _style.axes_or_new(ax, (4.6, 4.4))
    ax.plot([low, high], [low, high], color="0.3", linewidth=0.7)
    curves = []
    for index, bins in enumerate(bins_by_event):
        colour, dashes = _style.curve_style(index)
        probability = (bins.expected / bins.points).clip(low, high)
        frequency = (bins.observed / bins.points).clip(low, high)
        curves += ax.plot(
            probability, frequency, "o", color=colour, linestyle=dashes, lw=1, ms=4, clip_on=False
        )
        bar_low, bar_high = bins.frequency_interval().clip(low, high)
        ax.vlines(probability, bar_low, bar_high, color=colour, linewidth=1, alpha=0.6)
        if len(bins_by_event) <= _MAX_CURVES_WITH_COUNTS:
            _write_counts(ax, probability, bins.points, index, colour)
    _set_logit_axes(ax, low, high)
    _style.legend(ax, list(zip(curves, names, strict=True)), loc="upper left")
    return curves


def _axis_limits(bins_by_event: list[_Bins]) -> tuple[float, float]:
    """Limits for both axes that hold every probability and frequency other than 0 and 1."""
    shares = np.concatenate(
        [sums / bins.points for bins in bins_by_event for sums in (bins.expected, bins.observed)]
    )
    shown = [0.1, 0.5, *shares[(shares > 0) & (shares < 1)]]
    logits = scipy.special.logit(shown).clip(-_MAX_LOGIT, _MAX_LOGIT)
    return scipy.special.expit(logits.min() - 1), scipy.special.expit(logits.max() + 1)


def _write_counts(ax: Axes, probabilities: Array, counts: Array, row: int, colour: str) -> None:
    """Write each bin's number of points upright, in a ``row`` along the foot of the axes.

    ``probabilities``, at which the numbers stand, and ``counts`` have the shape (bin,).
    """
    style: dict[str, Any] = {"color": colour, "fontsize": "x-small", "rotation": 90, "ha": "right"}
    height = 0.02 + 0.11 * row  # as a share of the axes
    for probability, count in zip(probabilities, counts, strict=True):
        text = f"{count:,.0f}" if count < 10_000 else f"{count / 1000:,.0f}k"
        ax.text(probability, height, text, transform=ax.get_xaxis_transform(), **style)


def _set_logit_axes(ax: Axes, low: float, high: float) -> None:
    """Make both axes logit between two probabilities, with ticks in per cent."""
    ax.set(xscale="logit", yscale="logit", xlim=(low, high), ylim=(low, high), box_aspect=1)
    ticks = _TICKS[(low <= _TICKS) & (high >= _TICKS)]
    for axis in ax.xaxis, ax.yaxis:
        axis.set_ticks(ticks, [f"{100 * tick:g}" for tick in ticks])
        axis.set_minor_locator(NullLocator())
    _style.set_labels(ax, "forecast probability of the event [%]", "observed frequency [%]")


def _event_name(event: xr.Dataset, title: str) -> str:
    """Turn one event's title, such as "threshold = 3", into a label such as "above 3"."""
    is_above = event.coords.get("above_", event.coords.get("above", True))
    side = "above" if is_above else "at or below"
    _, _, threshold = title.partition(" = ")
    return f"{side} {threshold or title}"  # a date's title has no name
