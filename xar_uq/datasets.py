"""Simulated forecasts and observations, whose true error distribution is known.

`G`, `Y`, `W` and `five_d` are the test cases of Camporeale, Chu, Agapitov and Bortnik (2019). The
others imitate space weather and weather, for the examples and tests.

Every generator but `archives` returns a Dataset with its inputs, ``forecast``, ``observed``,
``error`` (observed − forecast) and ``true_sigma``, the errors' standard deviation. Pass
``inputs=ds.attrs["inputs"]`` to `fit` or `calibrate`, or ``true_sigma`` will be taken for an input.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.checks import whole_number
from xar_uq._maths.in_time.decay import recurrence

__all__ = [
    "G",
    "W",
    "Y",
    "archives",
    "chorus",
    "chorus_truth",
    "five_d",
    "plasmasphere",
    "plasmasphere_truth",
    "rain",
    "storms",
]

_Field = xr.DataArray | float


def G(n: int = 100, *, seed: int = 0) -> xr.Dataset:
    """Simulate the curve of Goldberg et al. (1998), whose noise grows steadily with x.

    x is uniform on [0, 1], the forecast is 2 sin 2πx, and the errors are Gaussian with σ = x + ½.

    Parameters
    ----------
    n : int
        The number of points.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        ``x``, ``forecast``, ``observed``, ``error`` and ``true_sigma``, along ``sample``.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.G(50)
    >>> bool((ds.true_sigma == ds.x + 0.5).all())
    True
    """

    def mean(x: Array) -> Array:
        return np.asarray(2 * np.sin(2 * np.pi * x))

    def sigma(x: Array) -> Array:
        return x + 0.5

    return _simulate_curve(n, seed, 1.0, mean, sigma)


def Y(n: int = 100, *, seed: int = 0) -> xr.Dataset:
    """Simulate the curve of Yuan and Wahba (2004), a bump on a sine whose noise rises and falls.

    x is uniform on [0, 1], the forecast is 2 (exp(−30 (x − ¼)²) + sin πx²) − 2, and the errors are
    Gaussian with σ = exp(sin 2πx).

    Parameters
    ----------
    n : int
        The number of points.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        ``x``, ``forecast``, ``observed``, ``error`` and ``true_sigma``, along ``sample``.

    Examples
    --------
    >>> import xar_uq
    >>> sorted(xar_uq.datasets.Y(50))
    ['error', 'forecast', 'observed', 'true_sigma', 'x']
    """

    def mean(x: Array) -> Array:
        return np.asarray(2 * (np.exp(-30 * (x - 0.25) ** 2) + np.sin(np.pi * x**2)) - 2)

    def sigma(x: Array) -> Array:
        return np.asarray(np.exp(np.sin(2 * np.pi * x)))

    return _simulate_curve(n, seed, 1.0, mean, sigma)


def W(n: int = 100, *, seed: int = 0) -> xr.Dataset:
    """Simulate the curve of Williams (1996), whose noise varies a hundredfold.

    x is uniform on [0, π], the forecast is sin 2.5x · sin 1.5x, and the errors are Gaussian with
    σ = 0.01 + ¼ (1 − sin 2.5x)².

    Parameters
    ----------
    n : int
        The number of points.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        ``x``, ``forecast``, ``observed``, ``error`` and ``true_sigma``, along ``sample``.

    Examples
    --------
    >>> import xar_uq
    >>> sigma = xar_uq.datasets.W(1000).true_sigma
    >>> round(float(sigma.min()), 2), round(float(sigma.max()), 2)
    (0.01, 1.01)
    """

    def mean(x: Array) -> Array:
        return np.asarray(np.sin(2.5 * x) * np.sin(1.5 * x))

    def sigma(x: Array) -> Array:
        return np.asarray(0.01 + 0.25 * (1 - np.sin(2.5 * x)) ** 2)

    return _simulate_curve(n, seed, math.pi, mean, sigma)


def five_d(n: int = 10_000, *, seed: int = 0) -> xr.Dataset:
    """Simulate a σ that oscillates with the sum of five inputs, after Genz (1984).

    x1 … x5 are uniform on [0, 1], the forecast is zero, and the errors are Gaussian with
    σ = 0.45 (cos(π + 5 Σx) + 1.2).

    Parameters
    ----------
    n : int
        The number of points.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        The inputs, ``forecast``, ``observed``, ``error`` and ``true_sigma``, along ``sample``.

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.datasets.five_d(50).attrs["inputs"]
    ['x1', 'x2', 'x3', 'x4', 'x5']
    """
    rng = np.random.default_rng(seed)
    x = rng.random((5, whole_number("n", n, 1)))
    inputs = {f"x{i}": xr.DataArray(row, dims="sample") for i, row in enumerate(x, start=1)}
    forecast = xr.DataArray(np.zeros(n), dims="sample")
    sigma = 0.45 * (np.cos(np.pi + 5 * x.sum(axis=0)) + 1.2)
    return _with_observations(inputs, _truth_dataset(forecast, sigma), rng)


def plasmasphere(n: int = 40_000, *, seed: int = 0) -> xr.Dataset:
    """Simulate hourly log electron density at L from 2 to 7, any MLT, and a stormy Kp.

    The forecast and σ are those of `plasmasphere_truth`. The errors are independent and Gaussian.

    Parameters
    ----------
    n : int
        The number of hours.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        Along ``time``: the inputs ``L``, ``MLT`` and ``Kp``; and ``forecast``, ``observed``,
        ``error`` and ``true_sigma``, in log10(cm⁻³).

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(48)
    >>> ds.attrs["inputs"], ds.error.attrs["units"]
    (['L', 'MLT', 'Kp'], 'log10(cm-3)')
    """
    rng = np.random.default_rng(seed)
    inputs = _satellite_inputs(n, rng, 2.0, 7.0)
    return _with_observations(inputs, plasmasphere_truth(**inputs), rng)


def plasmasphere_truth(L: _Field, MLT: _Field, Kp: _Field) -> xr.Dataset:
    """Give the forecast and the true σ behind `plasmasphere`, at any points.

    The plasmapause moves in with Kp and bulges at dusk, and σ peaks along it.

    Parameters
    ----------
    L : float or xarray.DataArray
        The L shell, in Earth radii.
    MLT : float or xarray.DataArray
        The magnetic local time, in hours.
    Kp : float or xarray.DataArray
        The index of geomagnetic activity, from 0 to 9.

    Returns
    -------
    xarray.Dataset
        ``forecast`` and ``true_sigma`` in log10(cm⁻³), with the arguments broadcast together.

    Examples
    --------
    >>> import xar_uq
    >>> truth = xar_uq.datasets.plasmasphere_truth(L=2, MLT=6, Kp=1)
    >>> round(float(truth.forecast), 2), round(float(truth.true_sigma), 2)
    (3.28, 0.11)
    """
    dusk = _peak_in_mlt(MLT, 18, 3.5)
    plasmapause = 5.6 - 0.46 * Kp + 0.9 * dusk
    distance = (xr.DataArray(L) - plasmapause) / 0.45  # outward, in widths of the plasmapause
    share_inside = (1 - np.tanh(distance)) / 2
    log_density = share_inside * (3.9 - 0.31 * L) + (1 - share_inside) * (2.3 - 0.27 * L)
    sigma = 0.07 + 0.022 * L + 0.2 * np.exp(-(distance**2) / 5) * (1 + 0.5 * dusk)
    return _truth_dataset(log_density, sigma, "log10(cm-3)")


def chorus(n: int = 40_000, *, seed: int = 0) -> xr.Dataset:
    """Simulate the hourly log amplitude of chorus waves at L from 4 to 6.5.

    Nothing is observed beyond L = 5.5 at MLT 15–20, so a fit has no support there. The forecast and
    σ are those of `chorus_truth`. The errors are independent and Gaussian.

    Parameters
    ----------
    n : int
        The number of hours.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        Along ``time``: the inputs ``L``, ``MLT`` and ``Kp``; and ``forecast``, ``observed``,
        ``error`` and ``true_sigma``, in log10(pT).

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.chorus(1000)
    >>> int(((ds.L > 5.5) & (ds.MLT > 15) & (ds.MLT < 20)).sum())
    0
    """
    rng = np.random.default_rng(seed)
    inputs = _satellite_inputs(n, rng, 4.0, 6.5)
    L, MLT = inputs["L"], inputs["MLT"]
    is_near_dusk = (MLT > 15) & (MLT < 20)
    L.values = np.where(is_near_dusk, 4 + (L - 4) * 0.6, L)
    return _with_observations(inputs, chorus_truth(**inputs), rng)


def chorus_truth(L: _Field, MLT: _Field, Kp: _Field) -> xr.Dataset:
    """Give the forecast and the true σ behind `chorus`, at any points.

    Both peak before noon, and most in storms.

    Parameters
    ----------
    L : float or xarray.DataArray
        The L shell, in Earth radii.
    MLT : float or xarray.DataArray
        The magnetic local time, in hours.
    Kp : float or xarray.DataArray
        The index of geomagnetic activity, from 0 to 9.

    Returns
    -------
    xarray.Dataset
        ``forecast`` and ``true_sigma`` in log10(pT), with the arguments broadcast together.

    Examples
    --------
    >>> import xar_uq
    >>> import xarray as xr
    >>> Kp = xr.DataArray([0, 6], dims="Kp")
    >>> xar_uq.datasets.chorus_truth(L=5.6, MLT=7.5, Kp=Kp).true_sigma.round(2).values.tolist()
    [0.35, 0.8]
    """
    morning = _peak_in_mlt(MLT, 7.5, 3.0) * np.exp(-((xr.DataArray(L) - 5.6) ** 2) / 2.5)
    activity = np.tanh(xr.DataArray(Kp) / 4)
    log_amplitude = 0.4 + 0.5 * activity + 0.8 * morning * activity
    sigma = 0.25 + 0.1 * activity + morning * (0.1 + 0.4 * activity)
    return _truth_dataset(log_amplitude, sigma, "log10(pT)")


def storms(n: int = 40_000, *, seed: int = 0) -> xr.Dataset:
    """Simulate the hourly Dst index, and its forecast from the solar wind.

    The forecast is a ring current that a southward field feeds and that decays in 12 hours, much
    as in Burton, McPherron and Russell (1975). The errors last about half a day. In storms they
    grow, and the forecast is too shallow.

    Parameters
    ----------
    n : int
        The number of hours.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        Along ``time``: the solar wind's ``speed`` in km/s; and its ``Bz``, ``forecast``,
        ``observed``, ``error`` and ``true_sigma``, in nT.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.storms(48)
    >>> dict(ds.sizes), ds.attrs["inputs"]
    ({'time': 48}, ['forecast', 'speed', 'Bz'])
    """
    rng = np.random.default_rng(seed)
    count = whole_number("n", n, 1)
    speed = 420 * np.exp(0.2 * _red_noise(rng, 0.985, count))
    field_strength = 2.5 * np.exp(0.55 * _red_noise(rng, 0.98, count))
    bz = field_strength * _red_noise(rng, 0.85, count)
    electric_field = -speed * bz / 1000  # in mV/m
    injection = 4.4 * np.maximum(electric_field - 0.5, 0)  # in nT per hour
    decay = np.exp(-np.arange(200) / 12)
    forecast = -5 - np.convolve(injection, decay)[:count]

    bias = 0.1 * (forecast + 5)
    sigma = 6 + 0.15 * abs(forecast) + 0.01 * (speed - 250)
    error = bias + sigma * _red_noise(rng, 0.92, count)
    nanotesla = {"units": "nT"}
    variables = {
        "speed": ("time", speed, {"units": "km s-1"}),
        "Bz": ("time", bz, nanotesla),
        "forecast": ("time", forecast, nanotesla),
        "observed": ("time", forecast + error, nanotesla),
        "error": ("time", error, nanotesla),
        "true_sigma": ("time", sigma, nanotesla),
    }
    attrs = {"source": "simulated", "inputs": ["forecast", "speed", "Bz"]}
    return xr.Dataset(variables, {"time": _regular_times(count, "h")}, attrs)


def rain(n: int = 1461, *, seed: int = 0) -> xr.Dataset:
    """Simulate the square root of daily rain at three stations, forecast one to three days ahead.

    The observations are Gaussian, censored at zero, so many days are dry. Their centre is 0.9 times
    the forecast plus a bias for each station, and their σ grows with ``spread``.

    Parameters
    ----------
    n : int
        The number of days on which forecasts are issued.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    xarray.Dataset
        ``forecast``, an ensemble's ``spread``, ``observed``, ``error`` and ``true_sigma``, in √mm
        on (time, station, lead). The time is that of issue. ``true_sigma`` is the standard
        deviation before censoring.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.rain(30)
    >>> ds.observed.shape, float(ds.observed.min())
    ((30, 3, 3), 0.0)
    """
    rng = np.random.default_rng(seed)
    count = whole_number("n", n, 1)
    coords = {
        "time": _regular_times(count, "D"),
        "station": ["coast", "hill", "valley"],
        "lead": np.array([1, 2, 3], "m8[D]").astype("m8[ns]"),
    }

    def weather(correlation: float) -> xr.DataArray:
        """Draw noise of unit variance by valid day, half of which the stations share."""
        noise = _red_noise(rng, correlation, count + 2, 4)
        by_valid_day = noise[:, :1] + noise[:, 1:]
        by_issue_and_lead = np.lib.stride_tricks.sliding_window_view(by_valid_day, 3, axis=0)
        return xr.DataArray(by_issue_and_lead / math.sqrt(2), coords)

    signal = 0.8 + 1.2 * weather(0.4)
    growth_with_lead = [1, 1.2, 1.4]
    spread = 0.5 * np.exp(0.3 * weather(0.2)) * growth_with_lead
    sigma = 0.2 + 0.9 * spread
    station_bias = xr.DataArray([-0.3, 0.2, -0.6], dims="station")
    ds = xr.Dataset({"forecast": signal.clip(0), "spread": spread, "true_sigma": sigma})
    ds["observed"] = (0.9 * ds.forecast + station_bias + sigma * weather(0.3)).clip(0)
    ds["error"] = ds.observed - ds.forecast
    for variable in ds.data_vars.values():
        variable.attrs["units"] = "mm^0.5"
    return ds.assign_attrs(source="simulated", inputs=["forecast", "spread", "station"])


def archives(n: int = 1095, *, seed: int = 0) -> tuple[xr.DataArray, xr.DataArray, pd.DataFrame]:
    """Simulate two models' daily runs of temperature at four stations, and their observations.

    The leads are 1, 3 and 5 days. Both models are biased, the ensemble differently at each station.

    Parameters
    ----------
    n : int
        The number of runs.
    seed : int
        Of the random numbers. The same seed gives the same data.

    Returns
    -------
    ensemble : xarray.DataArray
        On (init, lead, station, member), in °C. Its spread is too small, and it is the better
        model after two days.
    single : xarray.DataArray
        On (init, lead, station). It is the better model at first, and a tenth of its runs are NaN.
    observations : pandas.DataFrame
        With the columns ``time``, ``station`` and ``temperature``.

    Examples
    --------
    >>> import xar_uq
    >>> ensemble, single, observations = xar_uq.datasets.archives(30)
    >>> ensemble.shape, single.shape, observations.shape
    ((30, 3, 4, 10), (30, 3, 4), (140, 3))
    """
    rng = np.random.default_rng(seed)
    count = whole_number("n", n, 1)
    lead_days = np.array([1, 3, 5])
    stations = ["coast", "hill", "plain", "valley"]
    times = _regular_times(count + lead_days[-1], "D")

    season = 10 - 9 * np.cos(2 * np.pi * np.arange(times.size) / 365.25)
    station_climate = [1, -3, 0, 2]
    weather = _red_noise(rng, 0.7, times.size, 5)  # the first column is shared by the stations
    truth = season[:, None] + station_climate + 3 * weather[:, :1] + 1.5 * weather[:, 1:]

    coords = {"init": times[:count], "lead": lead_days.astype("m8[D]").astype("m8[ns]")}
    valid_days = np.arange(count)[:, None] + lead_days
    valid_truth = xr.DataArray(truth[valid_days], coords | {"station": stations})
    lead = xr.DataArray(lead_days, dims="lead")

    def errors(sigma: xr.DataArray) -> xr.DataArray:
        """Draw Gaussian errors, half of whose variance is shared by the stations."""
        noise = rng.normal(size=(count, lead_days.size, 5))
        return valid_truth.copy(data=noise[..., :1] + noise[..., 1:]) * sigma / math.sqrt(2)

    ensemble_sigma = (0.8 + 0.2 * lead) * np.exp(errors(xr.DataArray(0.3)))
    perturbations = xr.DataArray(
        rng.normal(size=(*valid_truth.shape, 10)), dims=[*valid_truth.dims, "member"]
    )
    bias = xr.DataArray([-1, 1.5, 0, -2], dims="station")
    ensemble = valid_truth + bias + errors(ensemble_sigma) + 0.5 * ensemble_sigma * perturbations

    single = valid_truth + 0.8 + errors(0.2 + 0.55 * lead)
    has_run = xr.DataArray(rng.random(count) > 0.1, dims="init")
    single = single.where(has_run)

    observed = xr.DataArray(truth.round(1), {"time": times, "station": stations})
    attrs = {"units": "degC", "source": "simulated"}
    return (
        ensemble.rename("ensemble").assign_attrs(attrs),
        single.rename("single").assign_attrs(attrs),
        observed.to_dataframe("temperature").reset_index(),
    )


def _red_noise(rng: np.random.Generator, correlation: float, *shape: int) -> Array:
    """Draw AR(1) noise of unit variance, with a lag-1 correlation along the first axis."""
    innovations = rng.normal(size=shape)
    innovations[1:] *= math.sqrt(1 - correlation**2)
    length = shape[0]
    with_time_last = innovations.reshape(length, -1).T
    return recurrence(np.full(length, correlation), with_time_last).T.reshape(shape)


def _regular_times(count: int, step: str) -> Array:
    """Make (count,) dates from the start of 2010, an hour ("h") or a day ("D") apart."""
    return np.datetime64("2010-01-01", "ns") + np.arange(count).astype(f"m8[{step}]")


def _peak_in_mlt(MLT: _Field, peak: float, width: float) -> xr.DataArray:
    """Make a periodic (von Mises) bump of height 1. ``peak`` and ``width`` are in hours."""
    angle = (xr.DataArray(MLT) - peak) * (np.pi / 12)
    return xr.DataArray(np.exp((np.cos(angle) - 1) / (width * np.pi / 12) ** 2))


def _satellite_inputs(
    n: int, rng: np.random.Generator, least_L: float, greatest_L: float
) -> dict[str, xr.DataArray]:
    """Draw ``n`` hourly, independent values of L and MLT, and a Kp that persists for half a day."""
    count = whole_number("n", n, 1)
    weights = 0.92 ** np.arange(100)
    noise = rng.normal(size=count + weights.size - 1)
    activity = np.convolve(noise, weights / np.linalg.norm(weights), "valid")
    time = _regular_times(count, "h")
    columns = {
        "L": (rng.uniform(least_L, greatest_L, count), {}),
        "MLT": (rng.uniform(0, 24, count), {"units": "h"}),
        "Kp": (9 / (1 + np.exp(1.1 - activity)) - 0.4, {}),
    }
    return {
        name: xr.DataArray(values.clip(min=0), {"time": time}, "time", attrs=attrs)
        for name, (values, attrs) in columns.items()
    }


def _simulate_curve(
    n: int, seed: int, end: float, mean: Callable[[Array], Array], sigma: Callable[[Array], Array]
) -> xr.Dataset:
    """Draw ``n`` values of x from 0 to ``end``, and observe mean(x) with noise of size sigma(x)."""
    rng = np.random.default_rng(seed)
    x = xr.DataArray(rng.uniform(0, end, whole_number("n", n, 1)), dims="sample")
    truth = _truth_dataset(x.copy(data=mean(x.values)), sigma(x.values))
    return _with_observations({"x": x}, truth, rng)


def _truth_dataset(forecast: object, sigma: object, units: str | None = None) -> xr.Dataset:
    """Join a forecast and its true σ. A plain array of σ takes the forecast's dimensions."""
    forecast_array = xr.DataArray(forecast)
    if not isinstance(sigma, xr.DataArray):
        sigma = forecast_array.copy(data=np.asarray(sigma))
    truth = xr.Dataset({"forecast": forecast_array, "true_sigma": sigma})
    for name in truth:
        truth[name].attrs = {"units": units} if units else {}
    return truth


def _with_observations(
    inputs: Mapping[str, xr.DataArray], truth: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Draw independent Gaussian errors about a 1-D truth, and gather everything in one Dataset."""
    z = rng.normal(size=truth.forecast.size)
    error = truth.true_sigma.copy(data=truth.true_sigma.values * z)
    observed = truth.forecast.copy(data=truth.forecast.values + error.values)
    ds = xr.Dataset({**inputs, "observed": observed, "error": error}).assign(truth)
    return ds.assign_attrs(source="simulated", inputs=list(inputs))
