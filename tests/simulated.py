"""Simulated cases and yardsticks that tests and benchmarks share."""

import io

import numpy as np
import scipy
import xarray as xr
from scipy.signal import lfilter

import xar_uq


def series(**columns) -> xr.Dataset:
    """A Dataset of 1-D variables along an unlabelled time."""
    return xr.Dataset({name: ("time", values) for name, values in columns.items()})


def excess(sigma, truth) -> float:
    """How much the expected CRPS exceeds that of the true σ, in per cent."""
    sigma, truth = np.asarray(sigma), np.asarray(truth)
    return float(100 * ((np.sqrt(2) * np.hypot(sigma, truth) - sigma).mean() / truth.mean() - 1))


def noise_inputs(n: int, *, seed: int, count: int = 10) -> xr.Dataset:
    """A constant σ, and inputs that say nothing."""
    rng = np.random.default_rng(seed)
    inputs = {f"x{i}": rng.normal(size=n) for i in range(count)}
    ds = series(**inputs, error=rng.normal(size=n), true_sigma=np.ones(n))
    return ds.assign_attrs(inputs=list(inputs))


def wide(n: int, *, seed: int, count: int = 178) -> xr.Dataset:
    """Correlated float32 inputs, as views of one row-major array; σ follows three mixtures."""
    fixed, rng = np.random.default_rng(178), np.random.default_rng(seed)
    loadings = (fixed.normal(size=(20, count)) / np.sqrt(20)).astype(np.float32)
    mixtures = fixed.normal(size=(count, 3)) * (fixed.random((count, 3)) < 0.15)
    mixtures /= np.sqrt(((loadings @ mixtures) ** 2).sum(0) + 0.25 * (mixtures**2).sum(0))
    x, u = np.empty((n, count), np.float32), np.empty((n, 3))
    for first in range(0, n, 10_000):
        part = x[first : first + 10_000]
        part[:] = rng.standard_normal((len(part), 20), np.float32) @ loadings
        part += 0.5 * rng.standard_normal(part.shape, np.float32)
        u[first : first + 10_000] = part @ mixtures
    sigma = np.exp(0.5 * np.tanh(u[:, 0]) + 0.3 * np.sin(1.5 * u[:, 1]) + 0.1 * u[:, 0] * u[:, 2])
    inputs = {f"x{i}": x[:, i] for i in range(count)}
    ds = series(**inputs, error=rng.normal(0, sigma), true_sigma=sigma)
    return ds.assign_attrs(inputs=list(inputs))


def shaped(kind: str, n: int, *, seed: int) -> xr.Dataset:
    """Student-t (3 degrees of freedom) or skewed errors, with a centre and scale that follow x."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    z = rng.standard_t(3, n) if kind == "Student-t" else rng.gamma(2, size=n) - 2
    return series(x=x, error=np.sin(3 * x) + (0.5 + x) * z)


def red_noise(n: int, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """AR(1) noise of unit variance."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=n + 300))[300:]


def autocorrelated(n: int, *, seed: int) -> xr.Dataset:
    """σ = 0.5 + x for a slowly cycling x, and AR(1) errors with lag-1 correlation 0.95."""
    rng = np.random.default_rng(seed)
    z = red_noise(n, 0.95, rng)
    x = (np.arange(n) / 100 + rng.random()) % 1
    return series(x=x, error=(0.5 + x) * z)


PATTERNS = {  # from −1 to 1 and zero on average, for x between 0 and 1
    "step": lambda x: np.sign(x - 0.5),
    "ramp": lambda x: 2 * x - 1,
    "three waves": lambda x: np.sin(6 * np.pi * x),
}


def spoiled_along_x(
    n: int, *, seed: int, correlation=0.0, pattern=PATTERNS["ramp"], bias=0.0, spread=0.0
) -> xr.Dataset:
    """Errors for `exact_model`, with a bias (in σ) or a wrong spread that follows x."""
    rng = np.random.default_rng(seed)
    x, y = rng.random(n), rng.random(n)
    z = bias * pattern(x) + (1 + spread * pattern(x)) * red_noise(n, correlation, rng)
    return series(x=x, y=y, error=(0.5 + y) * z)


def _model_of(formula) -> xar_uq.SigmaModel:
    fixed = xar_uq.Parametric(formula, {"a": 1.0}, bounds={"a": (1.0, 1.0)})
    return xar_uq.fit(spoiled_along_x(2000, seed=10_000), "error", backend=fixed)


def exact_model() -> xar_uq.SigmaModel:
    """σ = 0.5 + y, with x as an idle input."""
    return _model_of(lambda y, a: a * (0.5 + y))


def equally_good() -> tuple[xar_uq.SigmaModel, xar_uq.SigmaModel]:
    """Two models that are wrong along x as mirror images."""
    return (
        _model_of(lambda x, y, a: a * (0.5 + y) * (0.7 + 0.6 * x)),
        _model_of(lambda x, y, a: a * (0.5 + y) * (1.3 - 0.6 * x)),
    )


def stations(times: int = 200, count: int = 3, *, seed: int = 0) -> xr.Dataset:
    """(time, station) errors with σ = (0.5 + x) × the station's number, from one."""
    rng = np.random.default_rng(seed)
    x = rng.random((times, count))
    errors = rng.normal(0, (0.5 + x) * np.arange(1, count + 1))
    coords = {
        "time": xr.date_range("2020", periods=times),
        "station": [f"s{i}" for i in range(1, count + 1)],
    }
    return xr.Dataset({"x": (tuple(coords), x), "error": (tuple(coords), errors)}, coords)


def network(times=200, count=30, *, seed=0, differing=1.0) -> xr.Dataset:
    """Daily errors at stations that each have their own offset, slope on x, and spread."""
    offset, slope, size = differing * np.random.default_rng(count).normal(size=(3, count))
    x, z = np.random.default_rng([seed, 1]).normal(size=(2, times, count))
    centre, sigma = 0.5 + offset + (0.3 + 0.4 * slope) * x, np.exp(0.3 * size + 0.2 * x)
    coords = {
        "time": xr.date_range("2020", periods=times),
        "station": [f"s{i:03}" for i in range(count)],
    }
    arrays = {"x": x, "error": centre + sigma * z, "true_centre": centre, "true_sigma": sigma}
    return xr.Dataset({name: (tuple(coords), a) for name, a in arrays.items()}, coords)


def field(times=20, rows=24, columns=30, *, seed=0) -> xr.Dataset:
    """A curvilinear grid with a masked corner, whose bias is a smooth pattern."""
    j, i = np.mgrid[:rows, :columns]
    centre = np.where(i + j < 8, np.nan, 0.6 * np.sin(i / 3) * np.cos(j / 3))
    x, z = np.random.default_rng(seed).normal(size=(2, times, rows, columns))
    plane, dims = ("j", "i"), ("time", "j", "i")
    places = {
        "lat": (plane, 30 + (j + 0.2 * i) * 24 / rows),
        "lon": (plane, (i - 0.2 * j) * 24 / rows),
    }
    arrays = {"x": (dims, x), "error": (dims, centre + np.exp(0.2 * x) * z)}
    coords = {"time": xr.date_range("2000", periods=times, freq="MS"), **places}
    return xr.Dataset(arrays | {"true_centre": (plane, centre)}, coords)


def flux(n, *, seed=0, correlation=0.0) -> xr.Dataset:
    """Hourly values over four decades, whose logarithms have the errors N(0.1, (0.2 + x/5)²)."""
    rng = np.random.default_rng(seed)
    x, level = rng.random(n), rng.uniform(0, 4, n)
    logs = level + 0.1 + (0.2 + x / 5) * red_noise(n, correlation, rng)
    ds = series(x=x, forecast=10**level, observed=10**logs)
    ds.observed.attrs["units"] = ds.forecast.attrs["units"] = "pfu"
    return ds.assign_coords(time=xr.date_range("2020", periods=n, freq="h"))


def ensemble(n, *, seed=0, members=20) -> xr.Dataset:
    """Members that are too low by 0.5, and have half the spread that they should."""
    rng = np.random.default_rng(seed)
    level, sigma = rng.normal(0, 3, n), rng.uniform(0.3, 2, n)
    runs = level + sigma / 2 * rng.normal(size=(members, n))
    ds = series(observed=level + 0.5 + sigma * rng.normal(size=n), true_sigma=sigma)
    times = xr.date_range("2020", periods=n)
    return ds.assign(runs=(("member", "time"), runs)).assign_coords(time=times)


def quick(ds: xr.Dataset, errors="error", dims=None, **options) -> xar_uq.SigmaModel:
    """Fit with a fast backend, for tests that are about something else."""
    return xar_uq.fit(ds, errors, dims, **({"backend": xar_uq.Polynomial(degree=2)} | options))


def change(found, expected) -> float:
    """The largest relative difference."""
    return float(abs(found / expected - 1).max())


def in_band(report: xr.Dataset) -> bool:
    """Whether the whole reliability curve lies within its consistency band."""
    curve = report.observed_frequency
    return bool(((report.frequency_low <= curve) & (curve <= report.frequency_high)).all())


def persistent(n, sites=None, correlation=0.9, seed=0):
    """Hourly errors of σ = 0.5 + x, whose standardised values are AR(1) at each site."""
    rng, shape = np.random.default_rng(seed), (n, sites or 1)
    z, x = rng.normal(size=shape), rng.random(shape)
    z[1:] *= np.sqrt(1 - correlation**2)
    z = scipy.signal.lfilter([1], [1, -correlation], z, axis=0)
    dims = "time", "site"
    ds = xr.Dataset(
        {"x": (dims, x), "true_sigma": (dims, 0.5 + x), "error": (dims, (0.5 + x) * z)},
        {"time": xr.date_range("2020", periods=n, freq="h"), "site": list("abcdefgh")[: shape[1]]},
    )
    return ds if sites else ds.isel(site=0, drop=True)


def reversing_skew(n, seed=0):
    """Errors of zero mean and unit variance, skewed down at x = 0 and up at x = 1."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    up, down = rng.exponential(size=(2, n)) - 1
    return series(x=x, error=(x * up - (1 - x) * down) / np.hypot(x, 1 - x))


def clipped(n, seed=0, low=0.0, high=None, correlation=0.0):
    """Hourly observations of N(forecast + x − 0.5, (0.3 + x/2)²), clipped to their bounds."""
    rng = np.random.default_rng(seed)
    x, forecast = rng.random(n), rng.uniform(-0.3, 1.5, n)
    centre, sigma = x - 0.5, 0.3 + x / 2
    latent = forecast + centre + sigma * red_noise(n, correlation, rng)
    observed = np.clip(latent, -np.inf if low is None else low, high)
    ds = series(x=x, forecast=forecast, observed=observed, true_centre=centre, true_sigma=sigma)
    times = xr.date_range("2020", periods=n, freq="h")
    return ds.assign(error=ds.observed - ds.forecast).assign_coords(time=times)


def sigma_coverage(generate, n, correlation, seed, refits):
    """The share of supported points at which the 90 % interval holds the true σ."""
    train, test = generate(n, seed=seed), generate(1000, seed=10_000)
    train["error"] = train.true_sigma * red_noise(n, correlation, np.random.default_rng([seed, 1]))
    model = xar_uq.fit(train, "error", inputs=train.attrs["inputs"], refits=refits)
    low, high = model.sigma_interval(test)
    return float(((low < test.true_sigma) & (test.true_sigma < high))[model.supported(test)].mean())


CENTRES = {  # of two inputs from 0 to 1, in units of about σ
    "line": lambda x, y: 0.4 * x,
    "wave": lambda x, y: np.sin(6 * x),
    "ridge": lambda x, y: 1.5 * np.exp(-(((x - 0.3 - 0.4 * y) / 0.12) ** 2)),
}


def centre_coverage(kind, n, correlation, seed, refits):
    """The share of supported points at which the 90 % interval holds the true centre."""
    rng = np.random.default_rng([seed, 2])
    train, test = (series(x=rng.random(size), y=rng.random(size)) for size in (n, 1000))
    train["error"] = CENTRES[kind](train.x, train.y) + (0.5 + train.x) * red_noise(
        n, correlation, rng
    )
    model = xar_uq.fit(train, "error", bias=True, refits=refits)
    (low, high), truth = model.bias_interval(test), CENTRES[kind](test.x, test.y)
    return float(((low < truth) & (truth < high))[model.supported(test)].mean())


def parameter_coverage(n, correlation, seed, refits):
    """The share of a power law's two parameters that their 90 % intervals hold."""
    rng = np.random.default_rng([seed, 3])
    x = 1 + rng.random(n)
    ds = series(x=x, error=0.5 * x**2 * red_noise(n, correlation, rng))
    formula = xar_uq.Parametric(lambda x, a, b: a * x**b, {"a": 1, "b": 1})
    low, high = xar_uq.fit(ds, "error", backend=formula, refits=refits).parameter_interval()
    return np.mean([low.a < 0.5 < high.a, low.b < 2 < high.b])


def reloaded(model):
    """The model after saving and loading, and the size of its file."""
    model.save(file := io.BytesIO())
    return xar_uq.load(io.BytesIO(file.getvalue())), len(file.getvalue())
