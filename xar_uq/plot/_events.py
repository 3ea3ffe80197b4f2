"""The reliability diagram of an event."""

from typing import NamedTuple, Self

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from xar_uq._base.arrays import Array
from xar_uq.plot import _style
from xar_uq.plot._calibration import MOST_CURVES, checked_report

_FEWEST_POINTS, _FEWEST_EVENTS = 10, 3  # in a bin; the events may be seen or expected
_CLOSEST = 0.6  # in the logit, between the starts of two bins
_MOST_COUNTED = 2  # curves whose markers have their counts below them
_TICKS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999])


class _Bins(NamedTuple):
    """Sums over the points in each bin of probability."""

    points: Array
    independent: Array  # the points that they are worth
    expected: Array
    observed: Array

    @classmethod
    def of(cls, report: xr.Dataset) -> Self:
        """From one event's report, with its cells pooled."""
        kind = "fine" if "fine_count" in report else "event"  # older reports have no fine bins
        count = report[f"{kind}_count"]
        sums = (
            count,
            report.get("fine_effective_count", count),
            count * report[f"{kind}_probability"],
            count * report[f"{kind}_frequency"],
        )
        return cls(*(array.sum(report["count"].dims).values for array in sums))

    def merged(self) -> Self:
        """Join each sparse or narrow bin to the next, and a sparse last one to those before."""
        table = np.array(self)[:, self.points > 0]
        logits = scipy.special.logit((table[2] / table[0]).clip(1e-9, 1 - 1e-9))
        starts = [0]
        for end in range(1, logits.size):
            parts = table[:, starts[-1] : end], table[:, end:]
            is_wide = logits[end] - logits[starts[-1]] > _CLOSEST
            if is_wide and all(type(self)(*part.sum(axis=1)).is_enough for part in parts):
                starts.append(end)
        return type(self)(*(np.add.reduceat(table, starts, axis=1) if logits.size else table))

    @property
    def is_enough(self) -> bool:
        events = max(min(count, self.points - count) for count in (self.expected, self.observed))
        return bool(self.points >= _FEWEST_POINTS and events >= _FEWEST_EVENTS)

    def interval(self) -> Array:
        """(2, bin): Jeffreys' 95 % interval of the frequency, from the independent points."""
        events = self.independent * self.observed / self.points
        shapes = events + 0.5, np.maximum(self.independent - events, 0) + 0.5
        return np.asarray(scipy.special.betaincinv(*shapes, [[0.025], [0.975]]))


def event_reliability(report: xr.Dataset, *, ax: Axes | None = None) -> list[Line2D]:
    """Draw how often an event happened against its forecast probability, for each threshold.

    The report comes from ``verify(..., thresholds=[...])`` or ``below=``, and any cells are pooled.
    Both axes are logit, so that small chances can be told apart. A bar is a 95 % interval that
    counts episodes, and the number below it is the bin's points. Sparse bins are merged. A
    frequency of 0 or 1 lies on the frame.
    """
    report = checked_report(report)
    if "event_count" not in report:
        raise ValueError("This report has no events. Verify with thresholds=[...] or below=[...].")
    dim = "threshold_" if "threshold_" in report.coords else "threshold"
    report = report if dim in report.dims else report.expand_dims(dim)
    events = [
        (report.isel(index), title)
        for index, title in _style.slices(report[dim].reset_coords(drop=True), [dim], MOST_CURVES)
    ]
    curves = [_Bins.of(event).merged() for event, _ in events]
    low, high = _limits(curves)

    ax = _style.axes(ax, (4.6, 4.4))
    ax.plot([low, high], [low, high], color="0.3", linewidth=0.7)
    lines = []
    for place, bins in enumerate(curves):
        colour, dashes = _style.COLOURS[place % 7], _style.DASHES[place % 4]
        x, y = ((sums / bins.points).clip(low, high) for sums in (bins.expected, bins.observed))
        lines += ax.plot(x, y, "o", color=colour, linestyle=dashes, lw=1, ms=4, clip_on=False)
        ax.vlines(x, *bins.interval().clip(low, high), color=colour, linewidth=1, alpha=0.6)
        if len(curves) <= _MOST_COUNTED:
            _write_counts(ax, x, bins.points, place, colour)
    _set_axes(ax, low, high)
    _style.legend(
        ax, [(line, _name(*e)) for line, e in zip(lines, events, strict=True)], loc="upper left"
    )
    return lines


def _limits(curves: list[_Bins]) -> tuple[float, float]:
    """They hold every probability, and every frequency other than 0 and 1."""
    shares = np.concatenate(
        [np.array(bins[2:]).ravel() / np.tile(bins.points, 2) for bins in curves]
    )
    logits = scipy.special.logit([0.1, 0.5, *shares[(shares > 0) & (shares < 1)]]).clip(-12, 12)
    return scipy.special.expit(logits.min() - 1), scipy.special.expit(logits.max() + 1)


def _write_counts(ax: Axes, chances: Array, counts: Array, row: int, colour: str) -> None:
    """Upright, in a row along the foot of the axes."""
    for chance, count in zip(chances, counts, strict=True):
        text = f"{count:,.0f}" if count < 10_000 else f"{count / 1000:,.0f}k"
        style = {"color": colour, "fontsize": "x-small", "rotation": 90, "ha": "right"}
        ax.text(chance, 0.02 + 0.11 * row, text, transform=ax.get_xaxis_transform(), **style)  # type: ignore[arg-type]


def _set_axes(ax: Axes, low: float, high: float) -> None:
    ax.set(xscale="logit", yscale="logit", xlim=(low, high), ylim=(low, high), box_aspect=1)
    ticks = _TICKS[(low <= _TICKS) & (high >= _TICKS)]
    for axis in ax.xaxis, ax.yaxis:
        axis.set_ticks(ticks, [f"{100 * tick:g}" for tick in ticks])
        axis.set_minor_locator(NullLocator())
    _style.set_labels(ax, "forecast probability of the event [%]", "observed frequency [%]")


def _name(event: xr.Dataset, title: str) -> str:
    is_above = event.coords.get("above_", event.coords.get("above", True))
    return f"{'above' if is_above else 'at or below'} {title.partition(' = ')[2] or title}"
