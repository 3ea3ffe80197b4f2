"""Rare is not wrong: an extreme that recurs is learned, and a wild value does no harm."""

import numpy as np
import pytest

import xar_uq
from tests.simulated import quick, series


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("backend", ["auto", "polynomial"])
@pytest.mark.parametrize(("share", "size"), [(0.015, 40), (0.003, -500)])
def test_a_rare_large_centre_is_learned_whole(rng, backend, share, size):
    x, storm = rng.uniform(-1, 1, 12_000), rng.random(12_000) < share
    ds = series(x=x, storm=storm, error=2 * x + size * storm + rng.normal(size=x.size))
    model = xar_uq.fit(ds, "error", inputs=["x", "storm"], bias=True, backend=backend)
    found = model.grid(x=1, storm=[False, True]).bias
    np.testing.assert_allclose(found, [2, 2 + size], rtol=0.1)


def test_a_rare_centre_that_only_a_network_can_take_is_learned(rng):
    x, storm = rng.uniform(-1, 1, 10_000), rng.random(10_000) < 0.006
    ds = series(x=x, storm=storm, error=(2 + 40 * storm) * x + rng.normal(size=x.size))
    model = xar_uq.fit(ds, "error", inputs=["x", "storm"], bias=True)
    np.testing.assert_allclose(model.grid(x=0.7, storm=[False, True]).bias, [1.4, 29.4], rtol=0.12)


def test_the_sigma_of_a_single_storm_is_not_held_to_the_quiet_range(rng):
    storm = abs(np.arange(20_000) - 7000) < 100
    ds = series(storm=storm, error=rng.normal(0, np.where(storm, 60, 1)))
    sigma = quick(ds, inputs="storm").grid(storm=[False, True]).sigma
    np.testing.assert_allclose(sigma, [1, 60], rtol=0.2)  # 200 rows fix σ to 6 %
    # The one network that is scored on the storm has never seen it, and must not set the limit.
    assert quick(ds, inputs="storm", backend="mlp").grid(storm=True).sigma > 20


@pytest.mark.parametrize("side", [1, -1])
def test_sigma_follows_an_input_far_into_its_tail(rng, side):
    x = np.where(rng.random(60_000) < 0.005, rng.uniform(3, 60, 60_000), rng.normal(size=60_000))
    ds = series(x=side * x, error=rng.normal(0, 1 + np.maximum(x, 0) / 4))
    ds.x[5] = side * 1e9
    sigma = quick(ds, backend="spline").grid(x=side * np.array([0, 8, 50])).sigma
    np.testing.assert_allclose(sigma, [1, 3, 13.5], rtol=0.3)


def test_a_wild_value_does_not_hide_an_input_that_is_nearly_always_zero(rng):
    x = np.where(rng.random(30_000) < 0.006, 5.0, 0)
    ds = series(x=x, error=rng.normal(0, 1 + x))
    ds.x[5] = 1e7
    np.testing.assert_allclose(quick(ds).grid(x=[0, 5]).sigma, [1, 6], rtol=0.2)


def test_a_category_too_rare_for_the_sample_is_supported(rng):
    kind = np.full(200_000, "a")
    kind[[3, 70_000]], kind[100_000:] = "b", "c"
    model = quick(series(kind=kind, error=rng.normal(size=kind.size)), inputs="kind")
    assert model.grid(kind=["a", "b", "c"]).supported.all()


@pytest.mark.parametrize("backend", ["mlp", "spline"])
def test_caps_and_scalings_honour_weights(rng, backend):
    """The few rows that count have far larger errors and inputs than the many that do not."""
    counts, x = np.arange(60_000) % 100 == 0, rng.random(60_000)
    ds = series(
        x=np.where(counts, 1000 + 100 * x, x),
        error=rng.normal(0, np.where(counts, 1000 * (0.5 + x), 1)),
        w=np.where(counts, 1, 1e-9),
    )
    sigma = quick(ds, inputs="x", weights="w", backend=backend).grid(x=[1010, 1090]).sigma
    np.testing.assert_allclose(sigma, [600, 1400], rtol=0.2)


@pytest.mark.parametrize(
    ("rare", "threshold"),
    [(lambda z: 30 * z, 20), (lambda z: 40 + z, 20), (lambda z: 1e5 * z, 5e4)],
)
@pytest.mark.parametrize("share", [0.01, 0.001])
def test_events_seen_often_keep_their_probability(rng, rare, threshold, share):
    z = rng.normal(size=200_000)
    ds = series(error=np.where(rng.random(z.size) < share, rare(z), z))
    forecast = quick(ds, inputs=[], shape="empirical").predict(ds.isel(time=0), 0)
    seen = float((ds.error > threshold).mean())
    assert float(forecast.exceedance(threshold)) == pytest.approx(seen, rel=0.15)


@pytest.mark.parametrize("light", [0, 1e-9])
def test_rows_without_weight_do_not_use_up_the_budget(rng, light):
    counts = np.arange(100_000) % 50 == 0
    ds = series(error=rng.normal(0, np.where(counts, 1, 9)), w=np.where(counts, 1, light))
    model = quick(ds, inputs=[], weights="w", max_rows=5000)
    expected = quick(ds.isel(time=counts), inputs=[]).grid().sigma
    assert float(model.grid().sigma) == pytest.approx(float(expected), rel=0.01)


@pytest.mark.parametrize("kind", [bool, float])
def test_a_rare_regime_survives_the_budget_and_keeps_its_frequency(rng, kind):
    storm = rng.random(200_000) < 0.002
    ds = series(storm=storm.astype(kind), error=rng.normal(0, np.where(storm, 20, 1)))
    for data in ds, ds.chunk(time=9000):
        model = quick(data, inputs="storm", max_rows=2000, backend=xar_uq.Polynomial(degree=1))
        sigma = model.grid(storm=np.array([0, 1], kind)).sigma
        np.testing.assert_allclose(sigma, [1, 20], rtol=0.12)
    pooled = quick(ds, inputs=[], shape="empirical", max_rows=2000).predict(ds.isel(time=0), 0)
    assert float(pooled.exceedance(10)) == pytest.approx(float((ds.error > 10).mean()), rel=0.2)
    ranks = model.importance(ds, "error")
    sigma = model.sigma(ds).values
    crps = [xar_uq.crps(ds.error, s).mean() for s in (rng.permutation(sigma), sigma)]
    assert float(ranks[0]) == pytest.approx(float(crps[0] / crps[1] - 1), rel=0.2)


@pytest.mark.parametrize(("backend", "count"), [("auto", 6), ("spline", 6), ("auto", 30)])
def test_glitches_in_both_an_input_and_the_errors_leave_the_rest_alone(rng, backend, count):
    x, step = rng.normal(size=3000), 3000 // count
    ds = series(x=x, error=x + rng.normal(size=x.size))
    ds.x[::step], ds.error[::step] = 500 + rng.random(count), -1e5 * (1 + rng.random(count))
    grid = xar_uq.fit(ds, "error", bias=True, backend=backend).grid(x=[-1.5, 0, 1.5])
    np.testing.assert_allclose(grid.bias, grid.x, atol=0.3)
    np.testing.assert_allclose(grid.sigma, 1, rtol=0.3)


@pytest.mark.parametrize("size", [50, 1e5])
def test_a_small_far_cluster_takes_no_more_than_its_own_probability(rng, size):
    ds = series(error=rng.normal(size=5000))
    ds.error[1000:1007] += size
    forecast = quick(ds, inputs=[], shape="empirical").predict(ds.isel(time=0), 0)
    assert float(forecast.quantile(0.995)) == pytest.approx(2.7, abs=0.3)


def test_a_single_storms_centre_survives_the_budget(rng):
    storm = abs(np.arange(100_000) - 10_000) < 100
    ds = series(storm=storm, error=10 * storm + rng.normal(size=storm.size))
    options = {"inputs": "storm", "bias": True, "backend": "spline"}
    model = quick(ds, **options, max_rows=10_000)
    whole = float(quick(ds, **options).grid(storm=True).bias)
    assert whole > 7  # one event is shrunk a little
    assert float(model.grid(storm=True).bias) == pytest.approx(whole, rel=0.1)


def test_an_enormous_regime_leaves_the_pattern_of_the_quiet_rows(rng):
    x, storm = rng.random(10_000), rng.random(10_000) < 0.01
    ds = series(x=x, storm=storm, error=rng.normal(0, np.where(storm, 1e5, 0.2 + x)))
    sigma = xar_uq.fit(ds, "error", inputs=["x", "storm"]).grid(x=[0.1, 0.9], storm=[False, True])
    np.testing.assert_allclose(sigma.sigma, [[0.3, 1e5], [1.1, 1e5]], rtol=0.3)
