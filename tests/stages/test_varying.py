"""A shape that depends on the inputs."""

import io

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import red_noise, reversing_skew, series, shaped

pytestmark = pytest.mark.usefixtures("brief_networks")
OPTIONS = {"inputs": "x", "bias": True, "shape": "varying", "backend": "spline"}


@pytest.fixture(scope="module")
def model():
    return xar_uq.fit(reversing_skew(20_000), "error", **OPTIONS)


def misses(model, ds, level, **errors):
    """The greatest distance of a quantile's frequency from its level, in any fifth of x."""
    below = ds.error < model.predict(ds, 0, **errors).quantile(level)
    return float(abs(below.groupby((5 * ds.x).astype(int)).mean() - level).max())


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_a_skew_that_reverses_is_followed(model, level):
    assert misses(model, reversing_skew(100_000, 1), level) < (0.03 if level == 0.5 else 0.015)
    assert "varies in skew" in repr(model)


def test_tails_that_grow_heavier_are_followed():
    def data(n, seed):
        rng = np.random.default_rng(seed)
        x = rng.random(n)
        return series(x=x, error=np.where(x < 0.5, rng.uniform(-2, 2, n), rng.standard_t(2.5, n)))

    model = xar_uq.fit(data(10_000, 0), "error", **OPTIONS)
    ends = model.predict(series(x=[0.1, 0.9]), 0).quantile(0.99)
    np.testing.assert_allclose(ends, [1.96, 5.35], rtol=0.25)  # one shape would give 3.7 and 4


def test_a_rare_category_has_a_skew_of_its_own():
    def data(n, seed):
        rng = np.random.default_rng(seed)
        rare = rng.random(n) < 0.1
        return series(x=0.5 * rare, error=np.where(rare, 1, -1) * (rng.gamma(2, size=n) - 2))

    model = xar_uq.fit(data(10_000, 0), "error", **OPTIONS)
    assert misses(model, data(100_000, 1), 0.05) < 0.014  # twice the noise of 1,000 rows


def test_quantiles_never_cross_and_reach_beyond_the_sample(model):
    forecast = model.predict(series(x=np.linspace(0, 1, 200)), 0)
    levels = np.concatenate([[1e-9], np.linspace(0.001, 0.999, 300), [1 - 1e-9]])
    quantiles = forecast.quantile(levels)
    assert (quantiles.diff("quantile") > 0).all()
    assert quantiles.max() > reversing_skew(20_000).error.max()
    np.testing.assert_allclose(forecast.cdf(quantiles).T - levels, 0, atol=1e-9)


def test_crps_is_the_integral_of_the_squared_cdf_error(model):
    forecast = model.predict(series(x=[0.02, 0.4, 0.9]), 0)
    values = xr.DataArray(np.arange(-20, 20, 1e-3) + 5e-4, dims="value")
    integral = ((forecast.cdf(values) - (values >= 0.7)) ** 2).sum("value") * 1e-3
    np.testing.assert_allclose(forecast.crps(0.7), integral, atol=1e-5)


@pytest.mark.parametrize(("rows", "inputs"), [(100, "x"), (3000, "x"), (3000, [])])
def test_without_evidence_it_is_the_empirical_shape(rows, inputs):
    ds = shaped("skewed", rows, seed=0)
    options = (OPTIONS | {"shape": shape, "inputs": inputs} for shape in ("varying", "empirical"))
    varying, empirical = (xar_uq.fit(ds, "error", **own) for own in options)
    assert "the same for all inputs" in repr(varying)
    xr.testing.assert_equal(*(m.predict(ds, 0).quantile(0.99) for m in (varying, empirical)))


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "mlp", "weights": "w"},
        {"backend": xar_uq.Parametric(lambda x, a: a + 0 * x, {"a": 1.0}), "bias": False},
        {"dims": "time"},
        {"delay": 1},
    ],
)
def test_with_other_options_chunks_and_files(options):
    ds = xr.concat([reversing_skew(2500, seed) for seed in range(2)], "site")
    ds = ds.assign_coords(time=np.arange(2500.0), w=1 + ds.x)
    ds["error"] = ds.error + 0.3 * red_noise(2500, 0.98, np.random.default_rng(0))
    model = xar_uq.fit(ds, "error", **(OPTIONS | options))
    errors = {"errors": "error"} if "delay" in options else {}
    assert misses(model, ds, 0.95, **errors) < 0.025
    model.save(file := io.BytesIO())
    own = options["backend"] if "bias" in options else None
    loaded = xar_uq.load(io.BytesIO(file.getvalue()), backend=own)
    expected = model.predict(ds, 0, **errors).crps(ds.error)
    xr.testing.assert_allclose(
        loaded.predict(ds.chunk(time=999), 0, **errors).crps(ds.error), expected
    )


def test_the_dataset_holds_more_than_mu_and_sigma(model):
    whole = model.predict(series(x=[0.1, 0.9]), 0).to_dataset()
    assert whole.attrs["shape"] == "varying"
    assert whole.quantiles.sel(quantile=0.99).diff("time") > 1


def test_the_report_finds_a_skew_that_cancels_overall(model):
    test = reversing_skew(20_000, 1)
    one = xar_uq.fit(reversing_skew(20_000), "error", **(OPTIONS | {"shape": "empirical"}))
    assert 'shape="varying"' in one.verify(test, "error").summary
    assert model.verify(test, "error").verdict == "calibrated"
