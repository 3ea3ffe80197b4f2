"""Conditions stronger than any in training."""

import io
import warnings

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, series

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*far outside"),
    pytest.mark.usefixtures("brief_networks"),
]
CALM = 15 * np.random.default_rng(1).exponential(size=3000)  # reaches about 125
STORM = np.linspace(300, 450, 500)


def driven(driver, centre=lambda d: 0 * d, sigma=lambda d: 3 + 0 * d, seed=0):
    rng = np.random.default_rng(100 + seed)
    ds = series(
        driver=driver,
        x=rng.random(driver.size),
        error=rng.normal(centre(driver), sigma(driver)),
        true_centre=centre(driver),
        true_sigma=sigma(driver),
    )
    return ds.assign_coords(time=xr.date_range(str(2000 + seed), periods=driver.size, freq="h"))


def overshooting(driver, seed=0):
    return driven(driver, lambda d: -0.3 * d, lambda d: 3 + 0.1 * d, seed)


def fitted(ds, **options):
    return xar_uq.fit(ds, "error", **{"inputs": ["driver", "x"]} | options)


def coverage(forecast, observed):
    low, high = forecast.interval(0.9)
    return float(((low <= observed) & (observed <= high)).mean())


@pytest.fixture(scope="module")
def model():
    return fitted(overshooting(CALM), bias=True, shape="varying")


@pytest.fixture
def storm():
    return overshooting(STORM, seed=1)


def test_the_centre_and_sigma_go_on_growing(model, storm):
    assert 0.75 < (model.bias(storm) / storm.true_centre).mean() < 1.15
    assert 0.9 < (model.sigma(storm) / storm.true_sigma).mean() < 1.5  # wider, for not knowing
    assert coverage(model.predict(storm, 0), storm.error) > 0.85
    assert "trends in 'driver'" in repr(model)


@pytest.mark.parametrize("factor", [-1, 1e-9])
def test_either_edge_in_any_units_with_sigma_alone(factor, storm):
    calm, storm = (ds.assign(driver=factor * ds.driver) for ds in (overshooting(CALM), storm))
    forecast = fitted(calm).predict(storm, 0)
    assert not forecast.mu.any()
    assert 0.7 < (forecast.sigma / np.hypot(storm.true_centre, storm.true_sigma)).mean() < 1.6


@pytest.mark.parametrize("seed", range(3))
def test_without_a_trend_sigma_widens_a_little(seed):
    flat, far = fitted(driven(CALM[:1000], seed=seed), bias=True), driven(STORM)
    assert 3.3 < flat.sigma(far).mean() < 9
    assert abs(flat.bias(far)).mean() < 5


def test_the_trend_is_that_near_the_edge():
    driver = np.random.default_rng(0).uniform(-100, 100, 3000)
    valley = fitted(driven(driver, lambda d: 0.3 * abs(d)), bias=True)
    assert (valley.grid(driver=[-150, 150]).bias > 38).all()  # 30 at the edges, and 45 there


def test_it_leaves_the_edge_without_a_step(model):
    grid = model.grid(driver=CALM.max() + np.array([-1e-4, 1e-4]))
    for values in grid.sigma, grid.bias:
        assert float(values[1]) == pytest.approx(float(values[0]), rel=1e-3)


def test_a_sigma_that_fell_over_the_years_does_not_vanish():
    years = np.linspace(2000, 2010, 1000)
    model = fitted(driven(years, sigma=lambda year: 2012 - year))
    sigma = model.grid(driver=[2010, 2013, 2100, 1e25]).sigma
    assert (sigma.diff("driver") >= 0).all()
    assert 1.5 < sigma[0] < sigma[-1] < 10


def test_a_wild_input_gives_a_bounded_forecast(model):
    grid = model.grid(driver=[-1e25, -9999, 9999, 1e25])
    assert ((grid.sigma > 2) & (grid.sigma < 400) & (abs(grid.bias) < 500)).all()


def test_wild_values_in_training_do_not_hide_the_trend(storm):
    calm = overshooting(CALM.copy())
    calm.driver[[5, 900]], calm.error[[70, 2000]] = [9999, 88888], 1e6
    with pytest.warns(xar_uq.UQWarning, match="'driver' reaches 450"):
        forecast = fitted(calm, bias=True).predict(storm, 0)
    assert coverage(forecast, storm.error) > 0.8


def test_few_rows_of_many_useless_inputs_stay_near_a_constant():
    rng = np.random.default_rng(0)
    train, test = (
        series(error=rng.normal(size=n), **{f"x{i}": rng.normal(size=n) for i in range(20)})
        for n in (60, 2000)
    )
    model = xar_uq.fit(train, "error", bias=True)
    assert model.verify(test, "error").skill > -0.02


@pytest.mark.parametrize(
    "options",
    [
        {"delay": "3h"},
        {"missing": "learn", "refits": 2},
        {"weights": "x", "max_rows": 900, "joint": True},
        {"forecast": "driver", "bounds": (0, None), "shape": "empirical"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_with_other_options(options, storm):
    calm = overshooting(CALM[:1500])
    calm["error"] = np.maximum(calm.error, -calm.driver) if "bounds" in options else calm.error
    storm["x"] = storm.x * np.nan if "missing" in options else storm.x
    model = fitted(calm, bias=True, **options)
    forecast = model.predict(storm, "driver")
    assert coverage(forecast, storm.driver + storm.error) > 0.75  # nearly none if they level off


def test_each_group_has_its_own_trend():
    calm = xr.concat([overshooting(CALM[:280]), driven(CALM[:280])], "site")
    sigma = fitted(calm, dims="time", bias=True).grid(driver=250).sigma
    assert sigma[0] > 20 > 10 > sigma[1]


def test_chunks_and_saving_change_nothing(model, storm):
    ds = xr.concat([overshooting(CALM[:200]), storm], "time")
    model.save(file := io.BytesIO())
    lazy = xar_uq.load(io.BytesIO(file.getvalue())).predict(ds.chunk(time=130), 0).to_dataset()
    assert lazy.supported.chunks
    xr.testing.assert_allclose(lazy, model.predict(ds, 0).to_dataset(), rtol=1e-12)


def test_a_formula_and_the_paper_keep_their_own_way():
    calm = driven(CALM[:300], sigma=lambda d: 3 + 0.1 * d)
    formula = xar_uq.Parametric(lambda driver, a, b: a + b * driver, {"a": 1.0, "b": 0.1})
    line = fitted(calm, inputs="driver", backend=formula)
    expected = line.parameters.a + 400 * line.parameters.b
    assert float(line.grid(driver=400).sigma) == pytest.approx(float(expected))
    assert not fitted(calm, backend="paper").grid(driver=[200, 400]).sigma.diff("driver").any()


def test_the_forecast_and_the_report_say_what_is_unsupported(model, storm):
    ds = xr.concat([overshooting(CALM[:1500]), storm], "time").assign(w=lambda ds: 1 + ds.x)
    forecast = model.predict(ds, xr.DataArray([0, 1], dims="member"))
    assert forecast.supported.dims == forecast.mu.dims
    xr.testing.assert_identical(forecast.supported.isel(member=0), model.supported(ds))
    for data in ds, ds.chunk(time=700):
        report = model.verify(data, "error", weights="w")
        share = (~model.supported(ds)).weighted(ds.w).mean()
        assert float(report.unsupported) == pytest.approx(float(share))
    held = coverage(model.predict(storm, 0), storm.error)
    assert f"There the 90% interval holds {held:.1%}" in model.verify(ds, "error").summary
    assert model.verify(storm, "error").unsupported == 1
    assert "Unsupported: 500 points" in model.verify(ds, "error", by=ds.time.dt.hour).summary
    assert "Unsupported" not in model.verify(overshooting(CALM), "error").summary


SKEWED = {
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "negative": lambda rng, n: -rng.gamma(0.5, size=n),
    "six decades": lambda rng, n: 10 ** (6 * rng.random(n)),
}


@pytest.mark.parametrize("draw", SKEWED.values(), ids=SKEWED)
def test_a_skewed_input_is_judged_in_its_own_units(draw):
    rng = np.random.default_rng(0)
    train, test = driven(draw(rng, 4000)), driven(draw(rng, 4000))
    model, peak = (
        quick(train, inputs=["driver", "x"]),
        train.driver[abs(train.driver.values).argmax()],
    )
    assert not model.grid(driver=float(peak) * np.array([1.05, 2, 10])).supported.any()
    with warnings.catch_warnings(action="error"):
        assert model.predict(test, 0).supported.mean() > 0.98
    with pytest.warns(xar_uq.UQWarning, match="'driver' reaches") as seen:
        model.predict(test.isel(time=slice(24)).assign(driver=1.5 * float(peak)), 0)
    assert len(seen) == 1
    assert all(f"{k * float(peak):.6g}" in str(seen[0].message) for k in (1, 1.5))
    test.driver[7] = 4 * peak
    with pytest.warns(xar_uq.UQWarning, match="far outside"):
        model.sigma(test)


def test_many_small_groups_stay_quiet_on_ordinary_data():
    rng, dims = np.random.default_rng(0), ("time", "cell")
    values = rng.normal(size=(2, 2, 60, 100))
    train, test = (xr.Dataset({"error": (dims, e), "x": (dims, x)}) for e, x in values)
    with warnings.catch_warnings(action="error"):
        assert quick(train, dims="time").sigma(test).notnull().all()


def test_a_timeseries_hatches_what_is_unsupported(model):
    ds = overshooting(np.array([5, 10, 300, 10, 5, 300, 400.0]))
    ax = xar_uq.plot.timeseries(model.predict(ds, 0))[0].axes
    (hatched,) = [drawn for drawn in ax.collections if drawn.get_hatch()]
    widths = [np.ptp(path.vertices[:, 0]) * 24 for path in hatched.get_paths()]
    np.testing.assert_allclose(widths, [1, 1.5], atol=1e-3)  # hours
    assert "unsupported" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_slope_within_its_error_is_not_followed():
    models = [
        fitted(driven(CALM[:200], seed=seed), inputs="driver", bias=True) for seed in range(20)
    ]
    steps = [model.grid(driver=[300, 400]).bias.diff("driver").item() for model in models]
    assert np.mean(np.abs(steps) < 1e-6) > 0.4  # two thirds are within one standard error
