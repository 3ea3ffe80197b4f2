"""Warn of the two common ways in which an archive and its observations are paired wrongly.

An *archive* holds forecasts by issue time and lead, and a *run* is all the leads of one issue time
at one series (a station, level or member). Before a fit, a part of the archive is checked for two
patterns in the steps from one lead to the next:

- The forecast only grows, while the observations also fall. The forecast is then accumulated from
  the start of its run, and the observations are not.
- The observations do not change at all. They were then joined on the issue time, and not on the
  valid time, which is issue time + lead.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._roles.archive import ArchiveTimes, find_times
from xar_uq._roles.criteria import find_role
from xar_uq._roles.role import ENSEMBLE_ROLES, SPATIAL_ROLES, Role
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.categories import with_nan
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.unwrapping import unwrapped

_MAX_ROWS = 20_000  # about so many are examined
_MAX_LABELS = 4  # that are examined along each dimension other than time and lead
_MIN_STEPS = 30  # from one lead to the next, before anything is concluded
# Observations at the valid time fit clearly better than those at the issue time if they leave less
# than this share of the variance that the latter leave unexplained.
_CLEARLY_BETTER = 0.7
_RELATIVE_ROUNDING = 1e-6  # of observations that were recovered as the forecast plus the error
_TIME_DECIMALS = 6  # times are rounded, so that issue time + lead can equal a later time exactly
# The roles of the columns that tell series apart.
_SERIES_ROLES = SPATIAL_ROLES | ENSEMBLE_ROLES | {Role.LEVEL, Role.CATEGORY}


def warn_if_archive_is_mispaired(
    ds: xr.Dataset, observed: Hashable, forecasts: Sequence[Hashable]
) -> None:
    """Check each named forecast against the named observations, if the Dataset has a lead."""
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
    """Warn if one forecast seems accumulated, or its observations joined on the issue time.

    Parameters
    ----------
    ds
        Holds the times, the lead and any labels of series.
    name
        The forecast's name, for the warning.
    forecast, observed
        The values to compare, on the Dataset's dimensions.
    times
        The names of the archive's time and lead variables.
    """
    rows = _sample_rows(ds, forecast, observed, times)
    if rows is None:
        return
    runs = rows.sort_values("lead").groupby(["series", "time"])
    steps = runs[["forecast", "observed", "lead"]].diff().query("lead > 0")
    if len(steps) >= _MIN_STEPS and _only_grows(steps.forecast) and _often_falls(steps.observed):
        warn(
            f"{name!r} only grows along {times.lead!r}, and the observations do not, so it seems "
            "to be accumulated from the start of the run. Difference it before pairing: "
            f"ds[{name!r}].diff({times.lead!r}). The first lead, if it is not zero, stays as it is."
        )
    elif _is_joined_on_issue_time(rows, steps, is_issue_time=times.issue is not None):
        time_name = _run_time_name(times)
        warn(
            f"The observations seem to be those at the time of issue ({time_name!r}), and not at "
            f"each forecast's valid time, {time_name} + {times.lead}. xr.merge joins them so. Use "
            "xar_uq.pair(forecasts, observations)."
        )


def _run_time_name(times: ArchiveTimes) -> Hashable:
    """The name of the issue time, or else of a time that is not known to be the valid time."""
    return times.other if times.issue is None else times.issue


def _only_grows(steps: pd.Series) -> bool:
    """Whether the changes between leads are rises, but for the slight falls of GRIB's packing."""
    total_rise = steps.clip(lower=0).sum()
    total_fall = -steps.clip(upper=0).sum()
    return bool(total_fall < 0.01 * total_rise and (steps > 0).sum() >= _MIN_STEPS / 3)


def _often_falls(steps: pd.Series) -> bool:
    """Whether the changes between leads fall too much to be those of an accumulation."""
    total_rise = steps.clip(lower=0).sum()
    total_fall = -steps.clip(upper=0).sum()
    return bool(total_fall > 0.3 * total_rise)


def _is_joined_on_issue_time(
    rows: pd.DataFrame, steps: pd.DataFrame, *, is_issue_time: bool
) -> bool:
    """Whether each run's observations are all the one at its issue time.

    Parameters
    ----------
    rows
        The columns time, lead, series, forecast and observed.
    steps
        The changes in forecast, observed and lead from one lead of a run to the next.
    is_issue_time
        Whether the time is known to be the issue time. Observations rightly stay the same at one
        valid time, so otherwise the forecasts' skill must tell which time it is.
    """
    if steps.observed.abs().max() > _RELATIVE_ROUNDING * rows.observed.abs().max():
        return False
    if is_issue_time and len(steps) >= _MIN_STEPS:
        # Observations that hardly ever change would be the same at every lead anyway.
        return bool(rows.groupby("series")["observed"].nunique().max() > 2)

    # Pair each forecast with the observation one lead later too, and see which it matches better.
    observations = rows.groupby(["series", "time"], as_index=False)["observed"].first()
    valid_times = (rows.time + rows.lead).round(_TIME_DECIMALS)
    shifted = rows.assign(time=valid_times).query("lead > 0")
    pairs = shifted.merge(observations, on=["series", "time"], suffixes=("", "_later"))
    columns = pairs[["forecast", "observed", "observed_later"]]
    anomalies = columns - columns.groupby(pairs.series).transform("mean")
    if len(pairs) < _MIN_STEPS or not anomalies.std().all():
        return False
    correlations = anomalies.corr().forecast.clip(lower=0)
    unexplained = 1 - correlations**2
    return bool(unexplained.observed_later < _CLEARLY_BETTER * unexplained.observed)


def _sample_rows(
    ds: xr.Dataset, forecast: xr.Variable, observed: xr.Variable, times: ArchiveTimes
) -> pd.DataFrame | None:
    """Read the start of an archive into the columns time, lead, series, forecast and observed.

    Times and leads are in hours, unless the times are plain numbers. A series is a whole number.
    The result is None if the data do not form an archive that can be read.
    """
    time_name = _run_time_name(times)
    if time_name is None or times.lead is None or kind_of(observed) != "number":
        return None
    time = ds.variables[time_name]
    lead = ds.variables[times.lead]
    if time.ndim != 1 or not {*time.dims, *lead.dims} <= {*forecast.dims} or lead.ndim > 1:
        return None

    # Series differ along the other dimensions of a grid, or in the key columns of a long table.
    sizes = {**forecast.sizes, **observed.sizes}
    series_sizes = {dim: size for dim, size in sizes.items() if dim not in (*time.dims, *lead.dims)}
    keys = [
        variable
        for name, variable in ds.variables.items()
        if variable.dims == time.dims == lead.dims and name not in times
        if find_role(name, variable, is_label=True).role in _SERIES_ROLES
    ]
    columns = {"time": time, "lead": lead, "forecast": forecast, "observed": observed}
    columns |= {f"key {index}": key for index, key in enumerate(keys)}
    sample = _load_start(columns, series_sizes)

    def flatten(variable: xr.Variable) -> Array:
        return variable.set_dims(sample.sizes).values.ravel()

    sampled_times = sample.variables["_time"]
    sampled_leads = sample.variables["_lead"]
    try:
        time_reader = TimeReader.of(time_name, sampled_times)
    except ValueError:  # the times cannot be read, which is reported where it matters
        return None
    leads = time_reader.convert_durations(sampled_leads) if kind_of(lead) != "category" else None
    if leads is None:
        # A lead in unknown units still orders a run, which suffices if the issue time is known.
        if kind_of(lead) != "number" or times.issue is None:
            return None
        leads = sampled_leads

    rows = pd.DataFrame({"time": flatten(time_reader.read(sampled_times)).round(_TIME_DECIMALS)})
    rows["lead"] = flatten(leads).astype(float)
    for name in "forecast", "observed":
        cleaner = Cleaner.of(name, columns[name])
        rows[name] = with_nan(cleaner, flatten(sample.variables[f"_{name}"]))
    labels = [flatten(xr.Variable([dim], np.arange(sample.sizes[dim]))) for dim in series_sizes]
    labels += [flatten(sample.variables[f"_key {index}"]) for index in range(len(keys))]
    rows["series"] = rows.groupby(labels, dropna=False).ngroup() if labels else 0
    return rows.dropna()


def _load_start(columns: dict[str, xr.Variable], series_sizes: dict[Hashable, int]) -> xr.Dataset:
    """Load the first times of some variables, at every lead and a few labels of other dimensions.

    ``columns`` includes "time" and "lead", and ``series_sizes`` gives the other dimensions. Each
    name gains a leading underscore in the result, so that it cannot be taken for a dimension's.
    """
    time = columns["time"]
    lead = columns["lead"]
    window = {
        dim: slice(0, None, math.ceil(size / _MAX_LABELS)) for dim, size in series_sizes.items()
    }
    leads_per_time = 1 if lead.dims == time.dims else lead.size
    rows_per_time = _MAX_LABELS ** len(series_sizes) * leads_per_time
    window[time.dims[0]] = slice(max(_MAX_ROWS // rows_per_time, _MIN_STEPS))
    parts = {
        f"_{name}": unwrapped(variable.to_base_variable().isel(window, missing_dims="ignore"))
        for name, variable in columns.items()
    }
    return xr.Dataset(parts).compute()
