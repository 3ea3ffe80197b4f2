"""Forecasts that learn from recent errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xar_uq
from tests.simulated import persistent, reloaded

OPTIONS = {"inputs": "x", "bias": True, "shape": "empirical", "backend": "spline"}
HOUR = np.timedelta64(1, "h")


def fitted(ds, delay="3h", **options):
    return xar_uq.fit(ds, "error", **(OPTIONS | {"delay": delay} | options))


def upper(model, ds, **errors):
    """Depends on the centre, σ and the shape."""
    return model.predict(ds, 0, **errors).quantile(0.9)


def same(first, second):
    xr.testing.assert_allclose(first, second.transpose(*first.dims), rtol=1e-5, atol=1e-5)


def coverage(model, ds, **errors):
    low, high = model.predict(ds, 0, **errors).interval(0.9)
    return (low < ds.error) & (ds.error < high)


@pytest.fixture(scope="module")
def record():
    ds = persistent(4000, sites=3)
    return ds, ds.isel(time=slice(3000, None)), fitted(ds.isel(time=slice(3000)))


def test_it_nears_the_best_forecast_of_an_autoregression():
    ds = persistent(12_000)
    model, test = fitted(ds.isel(time=slice(8000)), "1h"), ds.isel(time=slice(8000, None))
    best = test.true_sigma * np.sqrt(1 - 0.9**2)
    assert float((model.sigma(test, errors="error") / best).mean()) == pytest.approx(1, abs=0.05)
    report = model.verify(test, "error")
    assert float(report.crps) < 1.04 * float(best.mean()) / np.sqrt(np.pi)
    assert float(report.coverage.sel(level=0.9)) == pytest.approx(0.9, abs=0.02)


def test_intervals_stay_honest_while_the_last_error_ages():
    ds = persistent(16_000)
    model, test = fitted(ds.isel(time=slice(8000)), "1h"), ds.isel(time=slice(8000, None))
    age = xr.DataArray(np.arange(8000) % 40 - 15, dims="time")
    inside = coverage(model, test, errors=test.error.where(age < 0))
    for first, last in (1, 3), (4, 9), (10, 24):  # each mean is of 200 independent stretches
        assert 0.85 < inside.where((first <= age) & (age <= last)).mean() < 0.96


def test_stale_errors_leave_the_static_model(record):
    ds, test, model = record
    static = xar_uq.fit(ds.isel(time=slice(3000)), "error", **OPTIONS)
    later = test.assign_coords(time=test.time + 30_000 * HOUR)
    xr.testing.assert_allclose(upper(model, later), upper(static, later), atol=1e-3)
    xr.testing.assert_identical(model.grid(x=[0.2, 0.7]), static.grid(x=[0.2, 0.7]))
    assert (model.sigma(test)[0] < 0.85 * static.sigma(test)[0]).all()


def test_errors_without_memory_cost_next_to_nothing():
    ds = persistent(10_000, correlation=0)
    train, test = ds.isel(time=slice(5000)), ds.isel(time=slice(5000, None))
    report = fitted(train).verify(test, "error", against=xar_uq.fit(train, "error", **OPTIONS))
    assert report.gain > -0.002


def test_without_bias_only_sigma_moves(record):
    ds, test, _ = record
    model = fitted(ds.isel(time=slice(3000)), bias=False, shape="gaussian")
    assert not model.bias(test, errors="error").any()
    assert not model.predict(test, 0, errors="error").mu.any()
    static = xar_uq.fit(ds.isel(time=slice(3000)), "error", inputs="x", backend="spline")
    assert model.verify(test, "error", against=static).gain_low > 0


@pytest.mark.parametrize("correlation", [0, 0.9])
@pytest.mark.parametrize(("factor", "jump"), [(2, 2), (10, 0), (1, -8), (0.3, 0)])
def test_intervals_recover_from_a_change_never_seen(correlation, factor, jump):
    ds = persistent(9000, correlation=correlation)
    after = ds.time > ds.time[5000]
    ds["error"] = ds.error.where(~after, factor * ds.error + jump * ds.true_sigma)
    inside = coverage(fitted(ds.isel(time=slice(4000))), ds, errors="error")
    assert 0.87 < inside[5150:].mean() < 0.93  # from 50 delays on


def test_an_upstream_series_is_found():
    ds = persistent(5003, sites=8, correlation=0).assign(x=lambda ds: ds.x * 0 + 0.5)
    ds["error"] = ds.error / ds.true_sigma
    ds.error[:, 5] = 0.9 * ds.error[:, 2].shift(time=3) + 0.44 * ds.error[:, 5]
    model = fitted(ds.isel(time=slice(3, 4000)), inputs=[])
    assert model.verify(ds.isel(time=slice(4000, None)), "error", "time").skill[5] > 0.3


def test_rows_with_similar_inputs_inform_each_other():
    ds = persistent(9000, correlation=0)
    wander = persistent(9000, correlation=0.998, seed=1)
    ds["error"] += 2 * wander.error / wander.true_sigma * np.sin(12 * ds.x)
    model = fitted(ds.isel(time=slice(6000)), "24h")
    assert model.verify(ds.isel(time=slice(6000, None)), "error").skill > 0.1


@pytest.mark.filterwarnings("ignore:.*(too old|absurd)")
@settings(max_examples=8)
@given(st.integers(5, 3990), st.sampled_from([np.nan, 50.0]), st.booleans())
def test_no_entry_point_looks_ahead(record, known, other, chunked):
    """The rows run from the model's training years into later ones."""
    ds, _, model = record
    ds = ds.isel(time=slice(max(known - 400, 0), known + 30))
    last = ds.time[min(known, 400)]
    changed = ds.assign(error=ds.error.where(ds.time <= last, other))
    ds, changed = (d.chunk(time=150) if chunked else d for d in (ds, changed))
    early = {"time": slice(None, (last + 3 * HOUR).values)}  # the next error is an hour later
    for call in (
        lambda d: model.sigma(d, errors="error"),
        lambda d: model.bias(d, errors="error"),
        lambda d: upper(model, d, errors="error"),
        lambda d: upper(model.update(d, "error"), d),
    ):
        same(call(ds).sel(early), call(changed).sel(early))


@pytest.mark.parametrize("place", [50, 2900, 3500])
def test_an_error_is_used_as_soon_as_its_delay_has_passed(record, place):
    ds, _, model = record
    changed = ds.error.copy()
    changed[place] += 1
    moved = abs(model.bias(ds, errors=changed) - model.bias(ds, errors="error")).max("site")
    assert int((moved > 1e-4).argmax("time")) == place + 3


def test_verify_scores_the_hindcast(record):
    _, test, model = record
    expected = model.predict(test, 0, errors="error").crps(test.error).mean()
    for ds in test, test.chunk(time=300):
        assert float(model.verify(ds, "error").crps) == pytest.approx(float(expected))


@pytest.mark.parametrize("dims", [None, "time"])
def test_operations_equal_the_hindcast(record, dims):
    ds, test, _ = record
    model = first = fitted(ds.isel(time=slice(3000)), "24h", dims=dims)
    sizes = []
    for today in range(3000, 3960, 96):
        window = ds.isel(time=slice(today - 200, today + 24))
        known = window.error.where(window.time < ds.time[today])
        model = model.update(window, known.where(np.arange(224)[:, None] % 5 > 0))
        model, size = reloaded(model.update(window, known))  # the late ones arrive
        sizes.append(size)
        tomorrow = window.isel(time=slice(200, None))
        same(upper(model, tomorrow), upper(first, test, errors="error").sel(time=tomorrow.time))
    assert max(sizes) < 1.02 * min(sizes)


def test_a_hindcast_may_include_the_training_years(record):
    ds, test, model = record
    same(upper(model, test, errors="error"), upper(model, ds, errors="error").sel(time=test.time))


def test_update_changes_nothing_else_and_skips_what_it_has(record):
    _, test, model = record
    before, past, soon = upper(model, test), test.isel(time=slice(500)), test.isel(time=[501])
    once = model.update(past, "error")
    xr.testing.assert_identical(upper(model, test), before)
    xr.testing.assert_identical(upper(once.update(past, "error"), soon), upper(once, soon))
    xr.testing.assert_identical(upper(pickle.loads(pickle.dumps(once)), soon), upper(once, soon))


def test_an_update_that_is_wholly_too_late_warns(record):
    _, test, model = record
    ahead = model
    for hours in 8000, 9000:
        ahead = ahead.update(test.assign_coords(time=test.time + hours * HOUR), "error")
    with pytest.warns(xar_uq.UQWarning, match="No error was taken in"):
        ahead.update(test, "error")


@settings(max_examples=8)
@given(st.integers(60, 700), st.integers(1, 3), st.booleans())
def test_chunks_and_order_change_nothing(record, rows, sites, shuffled):
    ds, _, model = record
    ds = ds.isel(time=slice(2700, 3400))
    order = np.random.default_rng(rows).permutation(700) if shuffled else slice(None)
    other = ds.isel(time=order, site=[2, 0, 1]).chunk(time=rows, site=sites)
    found = upper(model, other.transpose("site", ...), errors="error")
    assert found.chunks
    same(upper(model, ds, errors="error"), found.sortby(["time", "site"]))


def test_a_long_table_is_the_same_as_a_grid(record):
    ds, test, model = record

    def long(ds):
        return ds.stack(row=["site", "time"]).reset_index("row")

    table = fitted(long(ds.isel(time=slice(3000))), series="site")
    assert "by site" in repr(table)
    found = upper(table, long(test), errors="error").set_index(row=["site", "time"]).unstack()
    same(upper(model, test, errors="error"), found)


def test_new_series_subsets_and_single_times(record):
    _, test, model = record
    model = model.update(test.isel(time=slice(500)), "error")
    whole = upper(model, test.isel(time=slice(500, 503)))
    same(whole.isel(time=1, site=2), upper(model, test.isel(time=501, site=2)))
    new = test.isel(site=[0]).assign_coords(site=["new"]).isel(time=slice(500, None))
    assert model.verify(new, "error").skill > 0.2
    assert upper(model.update(test.isel(time=500), "error"), test.isel(time=[])).size == 0


@pytest.mark.parametrize("inputs", ["x", []])
def test_repeated_times_survive_overlap_in_any_order(inputs):
    ds = persistent(3000).rename(time="row")
    ds = ds.assign_coords(time=("row", ds.row.values[np.arange(3000) // 4 * 4])).drop_vars("row")
    with pytest.warns(xar_uq.UQWarning, match="75% of the rows share a time"):
        model = first = fitted(ds.isel(row=slice(2000)), "4h", inputs=inputs)
    for end in range(2050, 2951, 150):
        model = model.update(ds.isel(row=slice(end - 1, end - 300, -1)), "error")
    soon = ds.isel(row=slice(2948, 2952))
    same(upper(model, soon), upper(first, ds, errors="error").isel(row=slice(2948, 2952)))


@pytest.mark.parametrize(
    ("times", "delay"),
    [
        (xr.date_range("2001", periods=1500, freq="h", calendar="360_day", use_cftime=True), "3h"),
        (pd.date_range("2001", periods=1500, freq="h", tz="Europe/Oslo"), pd.Timedelta("3h")),
        (pd.period_range("2001", periods=1500, freq="h"), np.timedelta64(180, "m")),
        (np.arange(1500).astype("m8[h]").astype("m8[s]"), "3H"),
        (np.arange(1500) * 0.1, 0.3),
        (np.arange(1500, dtype="f4") / np.float32(10), 0.3),
        (np.arange(1500), 3),
    ],
)
def test_every_kind_of_clock_gives_the_same_lag(times, delay):
    ds = persistent(1500).assign_coords(time=times)
    model, _ = reloaded(fitted(ds.isel(time=slice(1000)), delay))
    for place in range(1200, 1207):
        changed = ds.error.copy()
        changed[place] += 1
        moved = abs(model.bias(ds, errors=changed) - model.bias(ds, errors="error")).values
        assert (moved > 1e-4).argmax() == place + 3


def test_irregular_and_missing_times():
    ds = persistent(9000)
    ds = ds.isel(time=np.random.default_rng(0).random(9000) < 0.5).drop_isel(time=range(900, 1500))
    ds = ds.assign_coords(time=ds.time.where(np.arange(ds.sizes["time"]) % 97 > 0))
    model, test = fitted(ds.isel(time=slice(2500)), "1h"), ds.isel(time=slice(2500, None))
    report = model.verify(test, "error")
    assert report["count"] == test.sizes["time"]
    assert report.skill > 0.3
    assert 0.87 < report.coverage.sel(level=0.9) < 0.93


@pytest.mark.parametrize("how", ["name", "array", "hours", "groups", "table"])
def test_each_lead_has_its_own_delay(how):
    ds = persistent(2500, sites=2).rename(site="lead").assign_coords(lead=[2, 12])
    ds = ds.assign(span=ds.lead.astype("m8[h]"))
    ds.lead.attrs["units"] = "hours" if how == "hours" else "1"
    if how == "table":
        ds = ds.stack(row=["time", "lead"]).reset_index("row")
    train = ds.isel({ds.error.dims[0]: slice(2000)})
    delay = {"array": ds.span.rename("other"), "hours": "lead"}.get(how, "span")
    model, _ = reloaded(fitted(train, delay, dims="time" if how == "groups" else None))
    ds = ds.drop_vars("span") if how == "array" else ds
    then = np.unique(ds.time)[2200]
    for lead in 2, 12:
        changed = ds.error + ((ds.time == then) & (ds.lead == lead))
        moved = abs(model.bias(ds, errors=changed) - model.bias(ds, errors="error")) > 1e-5
        lags = ((ds.time - then) / HOUR).where(moved)
        assert lags.where(ds.lead == lead).min() == lead
        # The clock may show issue times, so the longer of two delays separates two leads.
        assert not (lags.where(ds.lead != lead) < 12).any()


def test_a_sampled_fit_still_learns_from_unbroken_rows():
    ds = persistent(9000)
    train, test = ds.isel(time=slice(7000)), ds.isel(time=slice(7000, None))
    model = fitted(train, "1h", max_rows=1000)
    assert model.verify(test, "error").skill > 0.5
    same(upper(model, test), upper(fitted(train.chunk(time=900), "1h", max_rows=1000), test))


def test_rows_without_weight_are_not_remembered(record):
    ds, test, _ = record
    train = ds.isel(time=slice(3000)).assign(w=lambda ds: 1.0 * (ds.time < ds.time[-5]))
    spoilt = train.assign(error=train.error.where(train.w > 0, 7))
    same(upper(fitted(train, weights="w"), test), upper(fitted(spoilt, weights="w"), test))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"delay": "-1h"}, "zero or more"),
        ({}, {"delay": np.timedelta64(-1, "h")}, "zero or more"),
        ({}, {"delay": 3}, "must be a duration"),
        ({}, {"delay": "3"}, "neither a duration"),
        ({}, {"delay": "leed"}, "neither a duration"),
        ({}, {"delay": True}, "neither a duration"),
        ({}, {"delay": np.timedelta64(1, "M")}, "neither a duration"),
        ({}, {"delay": "x"}, "must be a duration"),
        ({}, {"series": "station"}, "no series variable"),
        ({}, {"delay": None, "series": "x"}, "needs delay"),
        ({"time": np.arange(200)}, {}, "plain numbers"),
        ({"time": np.arange(200)}, {"delay": np.inf}, "zero or more, and finite"),
        ({"time": np.arange(200).astype(str)}, {}, "cannot say how far apart"),
        (None, {}, "Nothing says when"),
    ],
)
def test_a_delay_that_cannot_work_is_refused(change, options, message):
    ds = persistent(200)
    with pytest.raises(ValueError, match=message):
        fitted(ds.drop_vars("time") if change is None else ds.assign_coords(change), **options)


def test_data_that_cannot_be_followed_are_refused(record):
    _, test, model = record
    with pytest.raises(ValueError, match="needs 'time'"):
        model.sigma(test.drop_vars("time"))
    with pytest.raises(ValueError, match="series apart by 'site'"):
        model.sigma(test.drop_vars("site"))
    with pytest.raises(ValueError, match="held dates in fitting"):
        model.update(test.assign_coords(time=np.arange(1000)), "error")
    static = fitted(test, None)
    for call in lambda: static.update(test, "error"), lambda: static.sigma(test, errors="error"):
        with pytest.raises(ValueError, match="Fit with delay="):
            call()


def test_copies_of_a_row_count_once(record):
    _, test, model = record
    day, later = test.isel(time=slice(24)), test.isel(time=slice(24, 27))
    doubled = xr.concat([day, day.isel(time=slice(-5, None))], "time")
    same(*(upper(model.update(rows, "error"), later) for rows in (day, doubled)))
    with pytest.raises(ValueError, match="'member'"):
        model.update(day.assign(x=day.x.expand_dims(member=3)), "error")


def test_a_time_far_ahead_of_the_rest_is_warned_of(record):
    _, test, model = record
    times = np.append(test.time[:9], np.datetime64("2090", "ns"))
    with pytest.warns(xar_uq.UQWarning, match="2090"):
        model.update(test.isel(time=slice(10)).assign_coords(time=times), "error")


@pytest.mark.parametrize("seed", range(4))
def test_a_chance_lull_in_a_network_does_not_narrow_the_far_future(seed):
    """Half of the variance is shared and fleeting, and half is each station's own and persists."""
    ds = persistent(2400, sites=8, correlation=0.97, seed=seed)
    shared = xr.DataArray(np.random.default_rng(seed).normal(size=2400), dims="time")
    shared[2185:2200] *= 0.5
    ds["error"] = (ds.error / ds.true_sigma + shared) / np.sqrt(2)
    options = {"inputs": [], "bias": True, "delay": "1h"}
    model = xar_uq.fit(ds.isel(time=slice(2200)), "error", **options)
    assert model.sigma(ds.isel(time=-1)).mean() == pytest.approx(1, abs=0.06)
