"""Notice the two common ways in which an archive and its observations are paired wrongly.

Observations may have been joined on the time of issue, and a forecast may be accumulated from the
start of its run while the observations are not.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import warn
from xar_uq._roles.archive import ArchiveTimes, find_times
from xar_uq._roles.criteria import examine
from xar_uq._roles.role import ENSEMBLE, PLACES, Role
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.categories import with_nan
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.unwrapping import unwrapped

_MOST_ROWS, _MOST_ALONG_OTHERS = 20_000, 4
_FEWEST_STEPS = 30  # from one lead to the next
_CLEARLY = 0.7  # of the variance that the forecast leaves unexplained
_ROUNDING = 1e-6  # of observations that were recovered as the forecast plus the error
_OF_A_SERIES = PLACES | ENSEMBLE | {Role.LEVEL, Role.CATEGORY}


def warn_of_archive(ds: xr.Dataset, observed: Hashable, forecasts: Sequence[Hashable]) -> None:
    """Check the named forecasts against the named observations."""
    names = [name for name in forecasts if kind_of(ds.variables[name]) == "number"]
    times = find_times(ds, [observed])
    for name in names:
        if name not in times and times.lead is not None:
            warn_if_mispaired(ds, name, ds.variables[name], ds.variables[observed], times)


def warn_if_mispaired(
    ds: xr.Dataset,
    name: Hashable,
    forecast: xr.Variable,
    observed: xr.Variable,
    times: ArchiveTimes,
) -> None:
    """Look at a part of the record. ``name`` is the forecast's."""
    if (rows := _some_rows(ds, forecast, observed, times)) is None:
        return
    runs = rows.sort_values("lead").groupby(["series", "time"])
    steps = runs[["forecast", "observed", "lead"]].diff().query("lead > 0")
    clock = times.other if times.issue is None else times.issue
    if len(steps) >= _FEWEST_STEPS and _only_grows(steps.forecast) and _often_falls(steps.observed):
        warn(
            f"{name!r} only grows along {times.lead!r}, and the observations do not, so it seems "
            "to be accumulated from the start of the run. Difference it before pairing: "
            f"ds[{name!r}].diff({times.lead!r}). The first lead, if it is not zero, stays as it is."
        )
    elif _is_joined_on_issue(rows, steps, is_issue_time=times.issue is not None):
        warn(
            f"The observations seem to be those at the time of issue ({clock!r}), and not at each "
            f"forecast's valid time, {clock} + {times.lead}. xr.merge joins them so. Use "
            "xar_uq.pair(forecasts, observations)."
        )


def _only_grows(steps: pd.Series) -> bool:
    """Packing in GRIB lets an accumulation fall by a little."""
    rises, falls = steps.clip(lower=0).sum(), -steps.clip(upper=0).sum()
    return bool(falls < 0.01 * rises and (steps > 0).sum() >= _FEWEST_STEPS / 3)


def _often_falls(steps: pd.Series) -> bool:
    return bool(-steps.clip(upper=0).sum() > 0.3 * steps.clip(lower=0).sum())


def _is_joined_on_issue(rows: pd.DataFrame, steps: pd.DataFrame, *, is_issue_time: bool) -> bool:
    """If it is not sure that the clock shows the time of issue, the forecasts' skill must tell."""
    if steps.observed.abs().max() > _ROUNDING * rows.observed.abs().max():
        return False
    if is_issue_time and len(steps) >= _FEWEST_STEPS:
        return bool(rows.groupby("series")["observed"].nunique().max() > 2)
    record = rows.groupby(["series", "time"], as_index=False)["observed"].first()
    later = rows.assign(time=(rows.time + rows.lead).round(6)).query("lead > 0")
    both = later.merge(record, on=["series", "time"], suffixes=("", "_later"))
    columns = both[["forecast", "observed", "observed_later"]]
    anomalies = columns - columns.groupby(both.series).transform("mean")
    if len(both) < _FEWEST_STEPS or not anomalies.std().all():
        return False
    unexplained = 1 - anomalies.corr().forecast.clip(lower=0) ** 2
    return bool(unexplained.observed_later < _CLEARLY * unexplained.observed)


def _some_rows(
    ds: xr.Dataset, forecast: xr.Variable, observed: xr.Variable, times: ArchiveTimes
) -> pd.DataFrame | None:
    """The columns time, lead, series, forecast and observed; None if there is no such archive."""
    time = times.other if times.issue is None else times.issue
    if time is None or times.lead is None or kind_of(observed) != "number":
        return None
    clock, lead = ds.variables[time], ds.variables[times.lead]
    sizes = {**forecast.sizes, **observed.sizes}
    if clock.ndim != 1 or not {*clock.dims, *lead.dims} <= {*forecast.dims} or lead.ndim > 1:
        return None

    others = [dim for dim in sizes if dim not in (*clock.dims, *lead.dims)]
    window = {dim: slice(0, None, -(-sizes[dim] // _MOST_ALONG_OTHERS)) for dim in others}
    per_time = _MOST_ALONG_OTHERS ** len(others) * (1 if lead.dims == clock.dims else lead.size)
    window[clock.dims[0]] = slice(max(_MOST_ROWS // per_time, _FEWEST_STEPS))
    columns = {"time": clock, "lead": lead, "forecast": forecast, "observed": observed}
    keys = [
        name
        for name, variable in ds.variables.items()
        if variable.dims == clock.dims == lead.dims and name not in times
        if examine(name, variable, is_label=True).role in _OF_A_SERIES
    ]
    columns |= {f"key {place}": ds.variables[name] for place, name in enumerate(keys)}
    parts = {
        n: v.to_base_variable().isel(window, missing_dims="ignore") for n, v in columns.items()
    }
    part = xr.Dataset({f"_{name}": unwrapped(v) for name, v in parts.items()}).compute()

    def flat(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(part.sizes).values.ravel()

    try:
        reader = TimeReader.of(time, part.variables["_time"])
    except ValueError:  # the times cannot be read, which is reported where it matters
        return None
    lengths = reader.lengths(part.variables["_lead"]) if kind_of(lead) != "category" else None
    if lengths is None and (kind_of(lead) != "number" or times.issue is None):
        return None
    rows = pd.DataFrame({"time": flat(reader.read(part.variables["_time"])).round(6)})
    rows["lead"] = flat(part.variables["_lead"] if lengths is None else lengths).astype(float)
    for name in "forecast", "observed":
        rows[name] = with_nan(Cleaner.of(name, columns[name]), flat(part.variables[f"_{name}"]))
    labels = [flat(xr.Variable([dim], np.arange(part.sizes[dim]))) for dim in others]
    labels += [flat(part.variables[f"_key {place}"]) for place in range(len(keys))]
    rows["series"] = rows.groupby(labels, dropna=False).ngroup() if labels else 0
    return rows.dropna()
