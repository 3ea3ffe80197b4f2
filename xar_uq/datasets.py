"""Simulated data with a known σ.

Every generator but `archives` returns a Dataset with its inputs, ``forecast``, ``observed``,
``error`` and ``true_sigma``. Name the inputs when fitting, or ``true_sigma`` will be taken for one;
they are listed in ``ds.attrs["inputs"]``.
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
    """Goldberg et al. (1998): x in [0, 1], f = 2 sin 2πx, σ = x + ½."""
    return _curve(n, seed, 1.0, lambda x: 2 * np.sin(2 * np.pi * x), lambda x: x + 0.5)


def Y(n: int = 100, *, seed: int = 0) -> xr.Dataset:
    """Yuan and Wahba (2004): x in [0, 1], a bump on a sine, σ = exp(sin 2πx)."""

    def mean(x: Array) -> Array:
        return np.asarray(2 * (np.exp(-30 * (x - 0.25) ** 2) + np.sin(np.pi * x**2)) - 2)

    return _curve(n, seed, 1.0, mean, lambda x: np.exp(np.sin(2 * np.pi * x)))


def W(n: int = 100, *, seed: int = 0) -> xr.Dataset:
    """Williams (1996): x in [0, π], f = sin 2.5x · sin 1.5x, σ = 0.01 + ¼(1 − sin 2.5x)²."""

    def sigma(x: Array) -> Array:
        return np.asarray(0.01 + 0.25 * (1 - np.sin(2.5 * x)) ** 2)

    return _curve(n, seed, math.pi, lambda x: np.sin(2.5 * x) * np.sin(1.5 * x), sigma)


def five_d(n: int = 10_000, *, seed: int = 0) -> xr.Dataset:
    """The 5D case, after Genz (1984): x1 … x5 in [0, 1], f = 0, σ = 0.45(cos(π + 5Σx) + 1.2)."""
    rng = np.random.default_rng(seed)
    x = rng.random((5, whole_number("n", n, 1)))
    inputs = {f"x{i}": xr.DataArray(row, dims="sample") for i, row in enumerate(x, start=1)}
    sigma = 0.45 * (np.cos(np.pi + 5 * x.sum(axis=0)) + 1.2)
    return _observe(inputs, _truth(xr.DataArray(np.zeros(n), dims="sample"), sigma), rng)


def plasmasphere(n: int = 40_000, *, seed: int = 0) -> xr.Dataset:
    """Hourly log electron density at L from 2 to 7, any MLT, and a stormy Kp."""
    rng = np.random.default_rng(seed)
    inputs = _orbit(n, rng, 2.0, 7.0)
    return _observe(inputs, plasmasphere_truth(**inputs), rng)


def plasmasphere_truth(L: _Field, MLT: _Field, Kp: _Field) -> xr.Dataset:
    """The ``forecast`` and ``true_sigma`` behind `plasmasphere`, at any points.

    The plasmapause moves in with Kp and bulges at dusk, and σ peaks along it.
    """
    dusk = _bump(MLT, 18, 3.5)
    depth = (xr.DataArray(L) - (5.6 - 0.46 * Kp + 0.9 * dusk)) / 0.45
    inside = (1 - np.tanh(depth)) / 2
    density = inside * (3.9 - 0.31 * L) + (1 - inside) * (2.3 - 0.27 * L)
    sigma = 0.07 + 0.022 * L + 0.2 * np.exp(-(depth**2) / 5) * (1 + 0.5 * dusk)
    return _truth(density, sigma, "log10(cm-3)")


def chorus(n: int = 40_000, *, seed: int = 0) -> xr.Dataset:
    """Hourly log chorus amplitude at L from 4 to 6.5, unobserved beyond L = 5.5 at MLT 15–20."""
    rng = np.random.default_rng(seed)
    inputs = _orbit(n, rng, 4.0, 6.5)
    L, MLT = inputs["L"], inputs["MLT"]
    L.values = np.where((MLT > 15) & (MLT < 20), 4 + (L - 4) * 0.6, L)
    return _observe(inputs, chorus_truth(**inputs), rng)


def chorus_truth(L: _Field, MLT: _Field, Kp: _Field) -> xr.Dataset:
    """The ``forecast`` and ``true_sigma`` behind `chorus`; σ peaks before noon in storms."""
    morning = _bump(MLT, 7.5, 3.0) * np.exp(-((xr.DataArray(L) - 5.6) ** 2) / 2.5)
    activity = np.tanh(xr.DataArray(Kp) / 4)
    amplitude = 0.4 + 0.5 * activity + 0.8 * morning * activity
    return _truth(amplitude, 0.25 + 0.1 * activity + morning * (0.1 + 0.4 * activity), "log10(pT)")


def storms(n: int = 40_000, *, seed: int = 0) -> xr.Dataset:
    """Hourly Dst and its forecast from the solar wind's ``speed`` and ``Bz``.

    The errors last about half a day. In storms they grow, and the forecast is too shallow.
    """
    rng, count = np.random.default_rng(seed), whole_number("n", n, 1)
    speed = 420 * np.exp(0.2 * _red_noise(rng, 0.985, count))
    field = 2.5 * np.exp(0.55 * _red_noise(rng, 0.98, count)) * _red_noise(rng, 0.85, count)
    injection = 4.4 * np.maximum(-speed * field / 1000 - 0.5, 0)
    forecast = -5 - np.convolve(injection, np.exp(-np.arange(200) / 12))[:count]
    sigma = 6 + 0.15 * abs(forecast) + 0.01 * (speed - 250)
    error = 0.1 * (forecast + 5) + sigma * _red_noise(rng, 0.92, count)
    nanotesla = {"units": "nT"}
    variables = {
        "speed": ("time", speed, {"units": "km s-1"}),
        "Bz": ("time", field, nanotesla),
        "forecast": ("time", forecast, nanotesla),
        "observed": ("time", forecast + error, nanotesla),
        "error": ("time", error, nanotesla),
        "true_sigma": ("time", sigma, nanotesla),
    }
    attrs = {"source": "simulated", "inputs": ["forecast", "speed", "Bz"]}
    return xr.Dataset(variables, {"time": _times(count, "h")}, attrs)


def rain(n: int = 1461, *, seed: int = 0) -> xr.Dataset:
    """The square root of daily rain at three stations, forecast one to three days ahead.

    The time is that of issue, and ``spread`` is an ensemble's. Many days are dry, and
    ``true_sigma`` is the spread before the bound at zero.
    """
    rng, count = np.random.default_rng(seed), whole_number("n", n, 1)
    coords = {
        "time": _times(count, "D"),
        "station": ["coast", "hill", "valley"],
        "lead": np.array([1, 2, 3], "m8[D]").astype("m8[ns]"),
    }

    def field(memory: float) -> xr.DataArray:
        """Unit noise, half of which the stations share."""
        noise = _red_noise(rng, memory, count + 2, 4)
        each = np.lib.stride_tricks.sliding_window_view(noise[:, :1] + noise[:, 1:], 3, axis=0)
        return xr.DataArray(each / math.sqrt(2), coords)

    signal, spread = 0.8 + 1.2 * field(0.4), 0.5 * np.exp(0.3 * field(0.2)) * [1, 1.2, 1.4]
    sigma = 0.2 + 0.9 * spread
    wetter = xr.DataArray([-0.3, 0.2, -0.6], dims="station")
    ds = xr.Dataset({"forecast": signal.clip(0), "spread": spread, "true_sigma": sigma})
    ds["observed"] = (0.9 * ds.forecast + wetter + sigma * field(0.3)).clip(0)
    ds["error"] = ds.observed - ds.forecast
    for variable in ds.data_vars.values():
        variable.attrs["units"] = "mm^0.5"
    return ds.assign_attrs(source="simulated", inputs=["forecast", "spread", "station"])


def archives(n: int = 1095, *, seed: int = 0) -> tuple[xr.DataArray, xr.DataArray, pd.DataFrame]:
    """Two models' daily runs of temperature at four stations, and a table of observations.

    Parameters
    ----------
    n : int
        The number of runs.
    seed : int

    Returns
    -------
    ensemble : xarray.DataArray
        On (init, lead, station, member). It is too sure of itself, and the better one after two
        days.
    single : xarray.DataArray
        On (init, lead, station). It is the better one at first, and one run in ten is missing.
    observations : pandas.DataFrame
        With the columns ``time``, ``station`` and ``temperature``.

    Examples
    --------
    >>> import xar_uq
    >>> ensemble, single, observations = xar_uq.datasets.archives(30)
    >>> ensemble.shape, single.shape, observations.shape
    ((30, 3, 4, 10), (30, 3, 4), (140, 3))
    """
    rng, count = np.random.default_rng(seed), whole_number("n", n, 1)
    days, stations = np.array([1, 3, 5]), ["coast", "hill", "plain", "valley"]
    times = _times(count + days[-1], "D")
    season = 10 - 9 * np.cos(2 * np.pi * np.arange(times.size) / 365.25)
    weather = _red_noise(rng, 0.7, times.size, 5)
    truth = season[:, None] + [1, -3, 0, 2] + 3 * weather[:, :1] + 1.5 * weather[:, 1:]

    coords = {"init": times[:count], "lead": days.astype("m8[D]").astype("m8[ns]")}
    valid = xr.DataArray(truth[np.arange(count)[:, None] + days], coords | {"station": stations})
    lead = xr.DataArray(days, dims="lead")

    def errors(size: xr.DataArray) -> xr.DataArray:
        """Half of their variance is shared by the stations."""
        noise = rng.normal(size=(count, days.size, 5))
        return valid.copy(data=noise[..., :1] + noise[..., 1:]) * size / math.sqrt(2)

    spread = (0.8 + 0.2 * lead) * np.exp(errors(xr.DataArray(0.3)))
    members = xr.DataArray(rng.normal(size=(*valid.shape, 10)), dims=[*valid.dims, "member"])
    bias = xr.DataArray([-1, 1.5, 0, -2], dims="station")
    ensemble = valid + bias + errors(spread) + 0.5 * spread * members
    single = valid + 0.8 + errors(0.2 + 0.55 * lead)
    single = single.where(xr.DataArray(rng.random(count) > 0.1, dims="init"))
    observed = xr.DataArray(truth.round(1), {"time": times, "station": stations})
    attrs = {"units": "degC", "source": "simulated"}
    return (
        ensemble.rename("ensemble").assign_attrs(attrs),
        single.rename("single").assign_attrs(attrs),
        observed.to_dataframe("temperature").reset_index(),
    )


def _red_noise(rng: np.random.Generator, memory: float, *shape: int) -> Array:
    """Of unit variance, with a lag-1 correlation along the first axis."""
    noise = rng.normal(size=shape)
    noise[1:] *= math.sqrt(1 - memory**2)
    return recurrence(np.full(shape[0], memory), noise.reshape(shape[0], -1).T).T.reshape(shape)


def _times(count: int, step: str) -> Array:
    return np.datetime64("2010-01-01", "ns") + np.arange(count).astype(f"m8[{step}]")


def _bump(MLT: _Field, peak: float, hours: float) -> xr.DataArray:
    angle = (xr.DataArray(MLT) - peak) * (np.pi / 12)
    return xr.DataArray(np.exp((np.cos(angle) - 1) / (hours * np.pi / 12) ** 2))


def _orbit(n: int, rng: np.random.Generator, inner: float, outer: float) -> dict[str, xr.DataArray]:
    """Random positions, and a Kp that remembers about half a day."""
    count = whole_number("n", n, 1)
    memory = 0.92 ** np.arange(100)
    drive = np.convolve(rng.normal(size=count + 99), memory / np.linalg.norm(memory), "valid")
    time = _times(count, "h")
    columns = {
        "L": (rng.uniform(inner, outer, count), {}),
        "MLT": (rng.uniform(0, 24, count), {"units": "h"}),
        "Kp": (9 / (1 + np.exp(1.1 - drive)) - 0.4, {}),
    }
    return {
        name: xr.DataArray(values.clip(min=0), {"time": time}, "time", attrs=attrs)
        for name, (values, attrs) in columns.items()
    }


def _curve(
    n: int, seed: int, end: float, mean: Callable[[Array], Array], sigma: Callable[[Array], Array]
) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    x = xr.DataArray(rng.uniform(0, end, whole_number("n", n, 1)), dims="sample")
    return _observe({"x": x}, _truth(x.copy(data=mean(x.values)), sigma(x.values)), rng)


def _truth(forecast: object, sigma: object, units: str | None = None) -> xr.Dataset:
    centre = xr.DataArray(forecast)
    spread = sigma if isinstance(sigma, xr.DataArray) else centre.copy(data=np.asarray(sigma))
    truth = xr.Dataset({"forecast": centre, "true_sigma": spread})
    for name in truth:
        truth[name].attrs = {"units": units} if units else {}
    return truth


def _observe(
    inputs: Mapping[str, xr.DataArray], truth: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    error = truth.true_sigma.copy(
        data=truth.true_sigma.values * rng.normal(size=truth.forecast.size)
    )
    observed = truth.forecast.copy(data=truth.forecast.values + error.values)
    ds = xr.Dataset({**inputs, "observed": observed, "error": error}).assign(truth)
    return ds.assign_attrs(source="simulated", inputs=list(inputs))
