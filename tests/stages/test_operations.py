"""A model that runs every day: upgrades, bad values, wrong dates and revisions."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import xar_uq
from tests.simulated import persistent, reloaded

DAY = np.timedelta64(1, "D")
OPTIONS = {"inputs": "x", "bias": True, "backend": "spline", "delay": "1D"}


def daily(n, sites=None, correlation=0.8, seed=0):
    return persistent(n, sites, correlation, seed).assign_coords(
        time=xr.date_range("2015", periods=n)
    )


def fitted(ds, **options):
    return xar_uq.fit(ds, "error", **OPTIONS | options)


def part(ds, start, stop=None):
    return ds.isel(time=slice(start, stop)).copy(deep=True)


def upper(model, ds, **errors):
    return model.predict(ds, 0, **errors).quantile(0.9)


def inside(forecast, errors):
    low, high = forecast.interval(0.9)
    return (low < errors) & (errors < high)


@pytest.fixture(scope="module")
def record():
    ds = daily(2400)
    return ds, fitted(part(ds, 0, 1500))


@pytest.mark.parametrize("size", [1.5, -10, 300])
@pytest.mark.parametrize("in_sigma", [False, True])
@pytest.mark.filterwarnings("ignore:.*absurd")
def test_a_step_of_any_size_is_followed_and_so_is_the_way_back(record, size, in_sigma):
    ds, model = record
    later = part(ds, 1500)
    step = size * (later.true_sigma if in_sigma else 1) * (later.time < later.time[450])
    plain, changed = (model.predict(later, 0, errors=later.error + s) for s in (0, step))
    left = (changed.mu - plain.mu - step) / plain.sigma
    settled = 100 if abs(size) < 100 else 250
    for days in slice(settled, 450), slice(450 + settled, None):
        assert abs(left[days].mean()) < 0.3
        if abs(size) < 100 or not in_sigma:  # 300 σ would show every flaw of the fitted σ
            assert (changed.sigma / plain.sigma)[days].mean() < 1.35
        assert inside(changed, later.error + step)[days].mean() > 0.84


@pytest.mark.parametrize(("factor", "jump"), [(1, 3), (4, 0), (0.25, 0), (2, -6)])
def test_a_lasting_change_reaches_a_day_ahead(factor, jump):
    ds = persistent(14_000)
    model, later = fitted(part(ds, 0, 4000), delay="1h"), part(ds, 4000)
    errors, age = (
        factor * later.error + jump,
        xr.DataArray(np.arange(10_000) % 50 - 25, dims="time"),
    )
    held = inside(model.predict(later, 0, errors=errors.where(age < 0)), errors)
    for hours in age == 0, age > 18:  # each mean is of 200 stretches, so good to 2 points
        assert 0.84 < held[200:].where(hours[200:]).mean() < 0.96


def test_without_bias_sigma_takes_a_step_in(record):
    later = part(record[0], 1500)
    forecast = fitted(part(record[0], 0, 1500), bias=False).predict(
        later, 0, errors=later.error + 8
    )
    assert not forecast.mu.any()
    assert float(forecast.sigma[60:].mean()) == pytest.approx(8, rel=0.25)


def test_a_change_at_one_station_or_at_all():
    ds = daily(900, sites=6)
    model, later = fitted(part(ds, 0, 600)), part(ds, 600)
    plain = model.bias(later, errors="error")
    step = 5 * (later.site == "b")
    moved = (model.bias(later, errors=later.error + step) - plain)[80:].mean("time")
    np.testing.assert_allclose(moved, step, atol=0.3)
    new = part(later, 200, 201).isel(site=[0]).assign_coords(site=["new"])
    past = part(later, 0, 200)
    upgraded = model.update(past, (past.error + 5).where(past.site != "a"))
    for station in new, new.assign_coords(site=["a"]):  # which has been silent
        assert abs(upgraded.bias(station) - 5) < 0.7


@pytest.mark.parametrize("fill", [99999, -999.9, 1e20])
@pytest.mark.parametrize("days", [1, 3])
def test_fills_are_named_and_count_as_missing(record, fill, days):
    ds, model = record
    week, soon = part(ds, 1500, 1507), part(ds, 1507, 1510)
    good = week.time < week.time[-days]
    with pytest.warns(xar_uq.UQWarning, match=r"at 2019-02-1\d") as seen:
        spoilt = model.update(week, week.error.where(good, fill))
    assert [f"{fill:.6g}" in str(warning.message) for warning in seen] == [True]
    assert f"{days} set aside as absurd" in repr(spoilt)
    expected = upper(model.update(week, week.error.where(good)), soon)
    xr.testing.assert_allclose(upper(spoilt, soon), expected)
    xr.testing.assert_allclose(*(upper(m.update(week, "error"), soon) for m in (spoilt, model)))


def test_a_fill_among_the_inputs_is_named_and_can_be_revised(record):
    ds, model = record
    days, after = part(ds, 1500, 1510), part(ds, 1510, 1511)
    with pytest.warns(xar_uq.UQWarning, match="'x' reaches -999"):
        spoilt = model.update(days.assign(x=days.x.where(days.time < days.time[-1], -999)), "error")
    mended, right = (own.update(days, "error") for own in (spoilt, model))
    np.testing.assert_allclose(upper(mended, after), upper(right, after), rtol=1e-5)


def test_a_fill_in_training_or_in_a_hindcast(record):
    ds, model = record
    spoilt = ds.error.where(ds.time != ds.time[1498], -9999)
    with pytest.warns(xar_uq.UQWarning, match="-9999"):
        other = fitted(part(ds.assign(error=spoilt), 0, 1500))
    later = part(ds, 1500)
    ratios = other.sigma(later, errors="error") / model.sigma(later, errors="error")
    assert abs(np.log(ratios[1:])).max() < 0.15
    with pytest.warns(xar_uq.UQWarning, match="1e.09"):
        wild = model.sigma(later, errors=later.error.where(later.time != later.time[9], 1e9))
    assert abs(np.log(wild / model.sigma(later, errors="error"))[15:]).max() < 0.05


def test_the_onset_of_a_storm_is_believed_without_a_warning(record):
    ds, model = record
    days = part(ds, 1500, 1506).assign(x=("time", np.full(6, 0.5)))
    forecast = model.predict(days, 0, errors=days.error.copy(data=[0, 8, 16, 25, 30, 30.0]))
    assert (forecast.mu[2:] > 0.5 * np.array([8, 16, 25, 30])).all()
    assert (forecast.sigma[3:] > forecast.sigma[1]).all()


@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize("year", ["2099", "1970"])
def test_a_wrong_year_is_named_and_changes_nothing(record, rows, year):
    ds, model = record
    stray = part(ds, 1500, 1500 + rows).assign_coords(time=xr.date_range(year, periods=rows))
    with pytest.warns(xar_uq.UQWarning, match=year):
        spoilt, _ = reloaded(model.update(stray, "error"))
    assert "taken in up to 2019-02-08" in repr(spoilt)
    days, soon = part(ds, 1500, 1510), part(ds, 1510, 1512)
    xr.testing.assert_allclose(*(upper(m.update(days, "error"), soon) for m in (spoilt, model)))


def test_a_wrong_year_in_training(record):
    ds, model = record
    train, later = part(ds, 0, 1500), part(ds, 1500)
    train["time"] = train.time.where(train.time != train.time[700], np.datetime64("2099", "ns"))
    with pytest.warns(xar_uq.UQWarning, match="2099"):
        other = fitted(train, joint=True)
    assert "taken in up to 2019-02-08" in repr(other)
    assert other.verify(later, "error", against=model).gain > -0.01
    assert "10 taken in" in repr(other.update(part(later, 0, 10), "error"))


def test_a_long_pause_is_ordinary(record):
    ds, model = record
    assert "1 taken in" in repr(model.update(part(ds, 2300, 2301), "error"))


@pytest.mark.parametrize("chunked", [False, True])
def test_revisions_replace_and_the_model_says_what_it_did(record, chunked):
    ds, model = record
    final, soon = part(ds, 1500, 1520), part(ds, 1520, 1523)
    provisional = part(final, 0, 15)
    provisional.error[[3, 14]] += 4
    final = final.chunk(time=7) if chunked else final
    revised, _ = reloaded(model.update(provisional, "error").update(final, "error"))
    xr.testing.assert_allclose(upper(revised, soon), upper(model.update(final, "error"), soon))
    assert "5 taken in, 2 replaced, 13 skipped (13 unchanged)" in repr(revised)
    together = model.update(xr.concat([provisional, final], "time"), "error")
    xr.testing.assert_allclose(upper(together, soon), upper(revised, soon))
    withdrawn = revised.update(
        final, final.error * np.nan
    )  # a NaN is not yet known, not a revision
    xr.testing.assert_identical(upper(withdrawn, soon), upper(revised, soon))


def test_a_repeated_training_row_does_not_end_revisions(record):
    ds, _ = record
    model, day = fitted(xr.concat([part(ds, 0, 500), part(ds, 7, 8)], "time")), part(ds, 499, 500)
    assert "1 replaced" in repr(model.update(day, day.error + 1))


def test_revisions_before_the_window_are_reported(record):
    ds, model = record
    old_and_new = xr.concat([part(ds, 100, 101), part(ds, 1500, 1503)], "time")
    with pytest.warns(xar_uq.UQWarning, match="2015-04-11.* too old.*after 2016-04"):
        assert "3 taken in, 0 replaced, 1 skipped (1 too old)" in repr(
            model.update(old_and_new, "error")
        )
    assert "too old" in repr(model.update(part(ds, 0, 1503), "error"))  # a long window is no fault


def test_training_rows_on_a_bound_are_not_taken_for_revisions():
    ds = xar_uq.datasets.rain(200).isel(lead=0)
    model = fitted(ds, inputs="spread", forecast="forecast", bounds=(0, None))
    assert "0 taken in, 0 replaced" in repr(model.update(ds, "error"))


def test_a_year_of_operations_equals_the_hindcast_of_the_final_values():
    ds = daily(1000, sites=3).drop_vars("true_sigma")
    first, reached = fitted(part(ds, 0, 600)), []

    class Centre(RuleBasedStateMachine):
        """Each rule is some days of one kind of trouble."""

        def __init__(self):
            super().__init__()
            self.model, self.today, self.sizes = first, 600, []
            self.known = ds.error.where(ds.time < ds.time[600])

        def report(self, errors):
            self.model = self.model.update(ds.sel(time=errors.time), errors)
            self.known = errors.drop_duplicates("time", keep="last").combine_first(self.known)

        def days(self, count):
            self.today = min(self.today + count, 990)
            return ds.error[self.today - count : self.today]

        @rule(count=st.integers(15, 45), silent=st.sampled_from("abcz"))
        def with_a_station_missing(self, count, silent):
            self.report(self.days(count).where(ds.site != silent))

        @rule(count=st.integers(15, 45))
        def with_nothing_at_all(self, count):
            self.days(count)

        @rule(back=st.integers(1, 90), twice=st.booleans())
        def late_or_repeated(self, back, twice):
            errors = ds.error[self.today - back : self.today][::-1]
            self.report(xr.concat([errors] * (1 + twice), "time"))

        @rule(back=st.integers(1, 60), by=st.floats(-3, 3))
        def revised(self, back, by):
            self.report(ds.error[[self.today - back]] + by)

        @rule(count=st.integers(15, 45), fill=st.sampled_from([-9999, 99999, 1e20]))
        def absurd(self, count, fill):
            errors = self.days(count)
            self.report(errors.where((errors.time < errors.time[-1]) | (ds.site != "a"), fill))

        @rule(year=st.integers(2060, 2200))
        def misdated(self, year):
            stray = part(ds, 0, 1).assign_coords(time=[np.datetime64(str(year), "ns")])
            self.model = self.model.update(stray, "error")

        @rule()
        def saved(self):
            self.model, size = reloaded(self.model)
            self.sizes.append(size)

        def teardown(self):
            self.report(self.days(max(965 - self.today, 1)))
            since, soon = part(ds, 500, self.today + 3), slice(-3, None)
            expected = upper(first, since, errors=self.known.sel(time=since.time))[soon]
            xr.testing.assert_allclose(
                upper(self.model, since.isel(time=soon)), expected, atol=1e-4
            )
            self.saved()
            assert max(self.sizes) < 1.05 * full  # the window bounds the state
            reached.append(self.today)

    full = reloaded(first.update(part(ds, 600), "error").update(*_next_year(ds)))[1]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(absurd|far from all)", xar_uq.UQWarning)
        run_state_machine_as_test(Centre, settings=settings(max_examples=8, stateful_step_count=25))
    assert min(reached) >= 965


@pytest.mark.parametrize("first_report", [np.nan, 3.0], ids=["late", "revised"])
def test_one_stations_report_reaches_the_other_rows_of_its_day(first_report):
    ds = daily(993, sites=3).drop_vars("true_sigma")
    ds.error[900:] += 3  # so that the network's level is being followed
    model, known, soon = fitted(part(ds, 0, 600)), part(ds, 600, 990), part(ds, 990)
    early = known.copy(deep=True)
    early.error[-1, 0] = first_report
    in_two = model.update(early, "error").update(part(known, -1), "error")
    at_once = model.update(known, "error")
    xr.testing.assert_allclose(upper(in_two, soon), upper(at_once, soon), rtol=1e-6)


def _next_year(ds):
    later = part(ds, 0, 400)
    return later.assign_coords(time=later.time + 1000 * DAY), "error"
