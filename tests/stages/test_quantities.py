"""Indices in steps, drizzle beside dry days, and directions."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import xar_uq
from tests.simulated import clipped, quick, reloaded, series

AP = np.array([0, 2, 3, 4, 5, 6, 7, 9, 12, 15, 18, 22, 27, 32, 39, 48, 56, 67, 80])
FULL = {"bias": True, "shape": "empirical", "forecast": "forecast", "backend": "spline"}


def index(n, seed, per_unit=1, digits=17, persistence=False):
    """A Gaussian value about the forecast, rounded to a step between 0 and 9."""
    rng = np.random.default_rng(seed)
    forecast, x = np.clip(rng.normal(2, 1.4, n), 0, 9), rng.random(n)
    forecast = (forecast * per_unit).round() / per_unit if persistence else forecast
    value = np.clip(rng.normal(forecast, 0.5 * (0.5 + x)), 0, 9)
    observed = ((value * per_unit).round() / per_unit).round(digits)
    return series(forecast=forecast, observed=observed, error=observed - forecast, x=x)


def agrees_with_its_own_draws(forecast, observed):
    """Each method, against the same thing computed from 4,000 even quantiles."""
    levels = (np.arange(4000) + 0.5) / 4000
    values = forecast.quantile(levels)
    assert (values.diff("quantile") >= 0).all()
    np.testing.assert_allclose(
        forecast.cdf(observed), (values <= observed + 1e-12).mean("quantile"), atol=1e-3
    )
    np.testing.assert_allclose(forecast.cdf(observed) + forecast.exceedance(observed), 1)
    pinball = (observed - values) * (values["quantile"] - (observed < values))
    np.testing.assert_allclose(forecast.crps(observed), 2 * pinball.mean("quantile"), atol=2e-3)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ({}, {"bounds": (0, 9)}),
        ({}, {"bias": False, "shape": "gaussian", "bounds": (0, 9)}),
        ({"per_unit": 3}, {"bounds": (0, 9)}),
        ({"per_unit": 3, "digits": 1}, {"bounds": (0, 9), "shape": "varying"}),
        ({"persistence": True}, {"bounds": (0, 9)}),
        ({}, {}),
    ],
)
def test_each_step_gets_its_chance(kind, options):
    model = reloaded(
        xar_uq.fit(index(6000, 0, **kind), "error", inputs=["forecast", "x"], **FULL | options)
    )[0]
    later = index(20_000, 1, **kind)
    forecast = model.predict(later, "forecast")
    for threshold in 0, 0.1, 0.99, 1, 2, 2.3, 3.999, 4, 4.01:
        chance = float(forecast.exceedance(threshold).mean())
        assert chance == pytest.approx(float((later.observed > threshold).mean()), abs=0.012)
    # Among the rows of least σ, an error in the spread shows most.
    near = (abs(later.forecast - 3) < 0.15) & (later.x < 0.3)
    hit = (forecast.cdf(3) - forecast.cdf(2.99))[near].mean()
    assert float(hit) == pytest.approx(float((later.observed[near] == 3).mean()), abs=0.09)
    assert set(np.unique(forecast.sample(1).clip(0, 5).round(6))) <= {
        *later.observed.round(6).values
    }
    some = later.isel(time=slice(50))
    agrees_with_its_own_draws(model.predict(some, "forecast"), some.observed)
    report = model.verify(later, "error", thresholds=[4])
    assert report.calibration_gap < 0.03
    assert report.observed_events.item() == (later.observed > 4).sum()
    assert "in steps of" in repr(model)


def test_uneven_steps_and_the_argument_that_overrides_the_guess():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(5, 40, 6000)
    observed = AP[np.abs(rng.normal(forecast, 4)[:, None] - AP).argmin(axis=1)]
    ds = series(forecast=forecast, error=observed - forecast)
    options = {"inputs": "forecast", "forecast": "forecast"}
    predicted = quick(ds, **options).predict(ds, "forecast")
    for threshold in 22, 26.9, 27:
        assert predicted.exceedance(threshold).mean() == pytest.approx(
            (observed > threshold).mean(), abs=0.015
        )
    assert "steps" not in repr(quick(ds, **options, step=None))
    assert (quick(ds, **options, step=5).predict(ds, "forecast").quantile(0.3) % 5 == 0).all()
    with pytest.raises(ValueError, match=r"Steps apply.* forecast="):
        quick(ds, step=1)


def test_fine_steps_are_continuous_and_unnamed_ones_are_pointed_out():
    assert "steps" not in repr(quick(index(2000, 0, per_unit=20), inputs="x", forecast="forecast"))
    ds = index(2000, 0)
    unbounded = ds.isel(time=ds.forecast > 2.5)
    summary = quick(unbounded, inputs="x").verify(unbounded, "error").attrs["summary"]
    assert "come in steps. Fit with forecast='forecast'" in summary


def test_steps_with_groups_recent_errors_scenarios_and_chunks():
    ds = xr.concat([index(1500, seed) for seed in range(2)], "site")
    ds = ds.assign_coords(time=xr.date_range("2020", periods=1500, freq="3h"))
    options = FULL | {"inputs": "x", "delay": "3h", "joint": True, "bounds": (0, 9)}
    model, lazy = (xar_uq.fit(d, "error", "time", **options) for d in (ds, ds.chunk(time=600)))
    draws = model.predict(ds, "forecast", errors="error").scenarios(5)
    assert set(np.unique(draws)) <= set(range(10))
    xr.testing.assert_allclose(
        lazy.predict(ds.chunk(time=600), "forecast", errors="error").scenarios(5), draws
    )


def drizzle(n, seed, digits, side):
    wetness, noise = np.random.default_rng(seed).normal(size=(2, n))
    forecast, observed = (np.maximum(wetness + extra, 0) ** 3 for extra in (0.4, 0.7 * noise))
    observed = observed.round(digits)
    return side * series(forecast=forecast, observed=observed, error=observed - forecast)


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize(("digits", "side", "shape"), [(2, 1, "varying"), (9, -1, "gaussian")])
def test_drizzle_is_not_dry(digits, side, shape):
    options = FULL | {"shape": shape, "bounds": (0, None)[::side], "inputs": "forecast"}
    model = reloaded(xar_uq.fit(drizzle(5000, 0, digits, side), "error", **options))[0]
    later = drizzle(20_000, 1, digits, side)
    forecast, dry = model.predict(later, "forecast"), later.observed == 0
    chance = forecast.to_dataset()["at_low" if side > 0 else "at_high"]
    assert float(chance.mean()) == pytest.approx(float(dry.mean()), abs=0.015)
    for rows in chance < 0.3, (chance > 0.3) & (chance < 0.7), chance > 0.7:
        assert float(chance[rows].mean()) == pytest.approx(float(dry[rows].mean()), abs=0.06)
    some = later.isel(time=slice(50))
    agrees_with_its_own_draws(model.predict(some, "forecast"), some.observed)
    assert model.verify(later, "error").calibration_gap < 0.06


def test_the_baseline_respects_the_bounds():
    ds = clipped(3000)
    report = quick(ds, inputs=[], forecast="forecast", bounds=(0, None)).verify(ds, "error")
    grid = np.linspace(0, 6, 1201)[:, None]  # ∫ (F − step)² over the possible values alone
    costs = [
        ((norm.cdf(grid, ds.forecast, sigma) - (grid >= ds.observed.values)) ** 2).mean() * 6
        for sigma in np.arange(0.5, 0.8, 0.05)
    ]
    assert float(report.crps_constant) == pytest.approx(min(costs), rel=0.01)


@pytest.mark.parametrize(
    ("period", "start", "units"), [(360, 0, "degrees"), (2 * np.pi, -np.pi, "rad")]
)
@pytest.mark.parametrize("has_observed", [True, False])
def test_directions_wrap_in_every_method(period, start, units, has_observed):
    rng, sigma = np.random.default_rng(0), period / 18
    forecast, error = start + period * rng.random(4000), rng.normal(0, sigma, 4000)
    observed = start + (forecast + error - start) % period
    ds = series(forecast=forecast, observed=observed, error=observed - forecast)
    ds.forecast.attrs = ds.observed.attrs = {"units": units}
    train = ds if has_observed else ds.drop_vars("observed").assign(error=("time", error))
    model = reloaded(quick(train, inputs=[], forecast="forecast", joint=True))[0]
    seam = ds.isel(time=forecast > start + 0.97 * period)
    predicted, mu = model.predict(seam, "forecast"), seam.forecast - period
    sector = norm.cdf(start + sigma, mu, sigma) - norm.cdf(start, mu, sigma)
    for value in start + sigma, start + sigma + period:
        np.testing.assert_allclose(predicted.cdf(value), sector, atol=0.01)
    np.testing.assert_allclose(
        predicted.exceedance([start, start + period]).mean("time"), [1, 0], atol=1e-4
    )
    low, high = predicted.interval(0.9)
    np.testing.assert_allclose((high - low) % period, 3.29 * sigma, rtol=0.04)
    for values in high, predicted.sample(20), predicted.scenarios(20), predicted.mu:
        assert ((start <= values) & (values < start + period)).all()
    assert predicted.crps(seam.observed).mean() < 0.7 * sigma
    events = model.verify(train, "error", thresholds=[start + sigma])
    assert events.observed_events.item() == (observed > start + sigma).sum()
    assert events.expected_events.item() == pytest.approx(events.observed_events.item(), rel=0.01)


def test_an_angle_that_never_comes_round_is_not_wrapped():
    ds = clipped(500, low=-np.inf)
    ds = ds.assign(forecast=ds.forecast + 3, observed=ds.observed + 3)
    ds.forecast.attrs = ds.observed.attrs = {"units": "degrees"}
    assert quick(ds, inputs=[]).predict(ds, 0).quantile(0.1).max() < 0
