"""Each observation is the hour at which it was made, plus a thousandth for each station."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from xar_uq import UQWarning

START, HOUR = pd.Timestamp("2024-01-01"), pd.Timedelta("1h")
STATIONS = ["b", "a", "c"]
LEADS = pd.to_timedelta([6, 12, 30], "h")


def archive(leads=LEADS, runs=4):
    coords = {"init": pd.date_range(START, periods=runs), "lead": leads, "station": STATIONS}
    values = np.random.default_rng(0).normal(size=(runs, len(leads), 3))
    return xr.DataArray(values, coords, list(coords)).to_dataset(name="rain")


def gauges(hours=200):
    values = np.arange(hours)[:, None] + np.arange(3) / 1000
    coords = {"time": pd.date_range(START, periods=hours, freq="h"), "station": sorted(STATIONS)}
    return xr.DataArray(values, coords, list(coords), "rain", {"units": "mm"})


def expected(pairs):
    offsets = pairs.station.copy(data=[sorted(STATIONS).index(s) for s in pairs.station.values])
    return (pairs.valid_time - START.to_datetime64()) / HOUR.to_timedelta64() + offsets / 1000


def assert_paired(pairs):
    assert pairs.observed.notnull().all()
    assert float(abs(pairs.observed - expected(pairs)).max()) < 1e-9


def table(data):
    return data.to_dataframe().reset_index().sample(frac=1, random_state=0)


def zoned(frame, column, zone):
    return frame.assign(**{column: frame[column].dt.tz_localize("UTC").dt.tz_convert(zone)})


def as_cfgrib(ds):
    ds = ds.rename(init="time", lead="step")
    ds.time.attrs["standard_name"] = "forecast_reference_time"
    return ds.assign_coords(valid_time=ds.time + ds.step)


FORECASTS = {
    "dataset": archive,
    "array": lambda: archive().rain,
    "cfgrib": lambda: as_cfgrib(archive()),
    "plain time": lambda: archive().rename(init="time"),
    "hours": lambda: archive().assign_coords(lead=("lead", [6, 12, 30], {"units": "h"})),
    "days": lambda: archive().assign_coords(
        lead=("lead", np.float32([0.25, 13 / 24, 1.25]), {"units": "days"})
    ),
    "unit in the name": lambda: archive([6, 12, 30]).rename(lead="lead_hours"),
    "text": lambda: archive(["6h", "12h", "30h"]),
    "one run": lambda: archive().isel(init=1),
    "one lead": lambda: archive().isel(lead=1),
    "chunked": lambda: archive().chunk(init=2),
    "table": lambda: table(archive()),
    "indexed table": lambda: archive().to_dataframe(),
    "zoned table": lambda: zoned(table(archive()), "init", "UTC"),
    "table of text": lambda: table(archive()).astype({"init": str}),
    "valid times": lambda: table(archive()).eval("valid = init + lead")[
        ["valid", "station", "rain"]
    ],
}
OBSERVATIONS = {
    "array": gauges,
    "shuffled": lambda: gauges().isel(time=np.random.default_rng(0).permutation(200)).T,
    "overlapping files": lambda: xr.concat([gauges(), gauges(50)], "time"),
    "chunked": lambda: gauges().chunk(time=30, station=2),
    "series": lambda: gauges().to_series(),
    "long table": lambda: table(gauges()),
    "wide table": lambda: gauges().to_pandas(),
    "other spelling": lambda: gauges().assign_coords(station=["A", "B ", "C"]),
}


@pytest.mark.parametrize("forecasts", FORECASTS)
@pytest.mark.parametrize("observed", ["array", "chunked", "long table"])
def test_any_archive_gets_the_observations_at_its_valid_times(forecasts, observed):
    assert_paired(xar_uq.pair(FORECASTS[forecasts](), OBSERVATIONS[observed]()))


@pytest.mark.parametrize("observed", OBSERVATIONS)
@pytest.mark.parametrize("tolerance", [None, "20min"])
def test_any_record_serves_and_the_forecasts_stay_as_they_were(observed, tolerance):
    pairs = xar_uq.pair(archive(), OBSERVATIONS[observed](), tolerance=tolerance)
    assert_paired(pairs)
    assert pairs.observed.dims == pairs.rain.dims
    xr.testing.assert_identical(pairs.drop_vars(["observed", "valid_time"]), archive())


def test_lazy_data_are_not_read():
    def refuse(block):
        raise AssertionError("read")

    lazy = gauges().chunk(time=50)
    lazy = lazy.copy(data=lazy.data.map_blocks(refuse, meta=np.empty((0, 0))))
    assert xar_uq.pair(archive(), lazy, tolerance="1h").observed.chunks
    assert xar_uq.pair(archive().chunk(), gauges()).observed.chunks


def test_zones_are_converted_and_a_lone_one_is_mentioned():
    observed = zoned(table(gauges()), "time", "Asia/Tokyo")
    assert_paired(xar_uq.pair(zoned(table(archive()), "init", "America/Denver"), observed))
    with pytest.warns(UQWarning, match="Asia/Tokyo.*taken as UTC"):
        assert_paired(xar_uq.pair(archive(), observed))


def test_other_calendars_and_leads_in_months():
    months = xr.date_range("2000-01", periods=30, freq="MS", calendar="360_day", use_cftime=True)
    observed = xr.DataArray(np.arange(30), {"time": months})
    for lead in ("lead", [1, 13], {"units": "months"}), pd.to_timedelta([30, 390], "D"):
        runs = xr.Dataset({"sst": (("init", "lead"), np.ones((3, 2)))}, {"init": months[:3]})
        pairs = xar_uq.pair(runs.assign_coords(lead=lead), observed)
        np.testing.assert_array_equal(pairs.observed, [[1, 13], [2, 14], [3, 15]])
    with pytest.raises(ValueError, match="convert_calendar"):
        xar_uq.pair(archive().isel(station=0, drop=True), observed)


def test_years_as_numbers_and_names_that_say_nothing():
    runs = xr.DataArray(np.ones((2, 2)), {"S": [1990, 1991], "L": [1, 2]})
    observed = xr.DataArray(np.arange(5), {"time": range(1990, 1995)})
    pairs = xar_uq.pair(runs, observed, time="S", lead="L")
    np.testing.assert_array_equal(pairs.observed, [[1, 2], [2, 3]])


@pytest.mark.parametrize("chunked", [False, True])
def test_forecasts_without_an_observation_are_counted(chunked):
    observed = gauges(100).drop_sel(station="c")
    with pytest.warns(UQWarning, match="14 of 36 forecasts found no observation"):
        pairs = xar_uq.pair(archive(), observed.chunk() if chunked else observed)
    assert int(pairs.observed.isnull().sum()) == 14


@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.chunk(time=40), table])
def test_the_nearest_known_observation_within_the_tolerance_is_taken(form):
    observed = gauges().assign_coords(time=gauges().time + pd.Timedelta("10min"))
    observed[6, 0] = np.nan
    pairs = xar_uq.pair(archive(), form(observed), tolerance="50min")
    misses = (pairs.observed - expected(pairs)).round(6).compute()
    assert (float(misses[0, 0, 1]), int((misses != 0).sum())) == (-1, 1)


def grid():
    coords = {"init": [START], "lead": LEADS, "lat": [50.0, 51], "lon": [1.0, 2]}
    return xr.DataArray(np.ones((1, 3, 2, 2)), coords, name="rain")


def placed():
    return gauges().assign_coords(lat=("station", [50, 50.2, 51]), lon=("station", [1, 1.5, 2]))


REFUSALS = {
    "do not overlap": lambda: (archive(), gauges(3)),
    "30 minutes apart.*tolerance=": lambda: (
        archive(),
        gauges().assign_coords(time=gauges().time + HOUR / 2),
    ),
    "no label of 'station'": lambda: (archive(), gauges().assign_coords(station=[1, 2, 3.5])),
    "observations are missing": lambda: (archive(), gauges() * np.nan),
    "disagree, at 2024-01-01T02:00:00 c": lambda: (
        archive(),
        pd.concat([table(gauges()), table(gauges()[2:3, 2:] + 1)]),
    ),
    r"forecasts.interp\(lat=observed.lat, lon=observed.lon\)": lambda: (grid(), placed()),
    "several stations along 'station'": lambda: (archive(), gauges().rename(station="site")),
    "no units": lambda: (archive([6, 12, 30]), gauges()),
    "no lead was recognised": lambda: (archive().isel(lead=0, drop=True), gauges()),
    "unclear: 'x', 'y'": lambda: (archive(), table(gauges().rename("x")).assign(y=1.5)),
    "'observed' already": lambda: (archive().rename(rain="observed"), gauges()),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_paired_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        xar_uq.pair(*REFUSALS[message]())


def test_the_line_for_a_grid_leads_to_pairs():
    observed = placed()
    assert_paired(xar_uq.pair(grid().interp(lat=observed.lat, lon=observed.lon), observed))


def six_hourly(method, declared):
    ds = archive() if declared == "bounds" else archive(pd.to_timedelta([6, 12, 18], "h"))
    interval = " (interval: 6 hours)" if declared == "interval" else ""
    ds.rain.attrs["cell_methods"] = f"time: {method}{interval}"
    if declared == "bounds":
        ds.coords["lead_bounds"] = ("lead", "end"), np.column_stack([LEADS - 6 * HOUR, LEADS])
        ds.lead.attrs["bounds"] = "lead_bounds"
    return ds


@pytest.mark.parametrize("declared", ["bounds", "interval", "method alone"])
@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.chunk(time=40), table])
def test_finer_observations_are_reduced_as_the_forecast_is(declared, form):
    for method, (factor, offset) in {
        "sum": (6, -15),
        "mean": (1, -2.5),
        "minimum": (1, -5),
    }.items():
        pairs = xar_uq.pair(six_hourly(method, declared), form(gauges()))
        assert float(abs(pairs.observed - factor * expected(pairs) - offset).max()) < 1e-9


@pytest.mark.parametrize(
    "gap", [lambda a: a.where(a.time != a.time[3]), lambda a: a.drop_isel(time=3)]
)
def test_an_incomplete_period_is_missing(gap):
    with pytest.warns(UQWarning, match="3 of 36"):
        pairs = xar_uq.pair(six_hourly("sum", "bounds"), gap(gauges()))
    assert pairs.observed[0, 0].isnull().all()


def test_observations_of_the_same_period_are_taken_as_they_are():
    assert_paired(xar_uq.pair(six_hourly("sum", "bounds"), gauges()[::6]))


def totals(leads, observed, **options):
    ds = archive(leads, 2).isel(station=0, drop=True)
    ds.rain.attrs["cell_methods"] = "time: sum"
    return xar_uq.pair(ds, observed, **options).observed.values


def hourly_ones(days=5):
    return pd.Series(1.0, pd.date_range(START, periods=24 * days, freq="h"))


def test_without_bounds_each_period_starts_at_the_lead_before():
    leads = pd.to_timedelta([3, 6, 12, 24], "h")
    assert totals(leads, hourly_ones())[0].tolist() == [3, 3, 6, 12]
    late = hourly_ones().cumsum().shift(freq="2min")
    assert totals(leads, late, tolerance="10min")[0, 0] == 2 + 3 + 4


def test_a_gauge_may_change_its_step():
    ones = hourly_ones()
    mixed = pd.concat([ones[:25], 6 * ones[30::6]])
    assert (totals(pd.to_timedelta([24, 48], "h"), mixed) == 24).all()


def test_directions_are_averaged_around_the_circle():
    ds, bearings = six_hourly("mean", "bounds"), (350 + 20 * (gauges().round() % 2)) % 360
    assert not xar_uq.pair(ds, bearings.assign_attrs(units="degrees")).observed.any()


DOUBTS = {
    "If they belong to 'wind'": lambda: (
        six_hourly("sum", "bounds").assign(wind=archive().rain),
        gauges().rename("readings").drop_attrs(),
    ),
    "lost its bounds": lambda: (six_hourly("sum", "bounds").rain.isel(init=[0, 1]), gauges()),
    "pass lead='day'": lambda: (archive([1, 2, 4]).rename(init="time", lead="day"), gauges()),
    "lie along 'height'": lambda: (archive(), gauges().expand_dims(height=[2, 10])),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_a_doubtful_pairing_is_named(message):
    with pytest.warns(UQWarning, match=message):
        xar_uq.pair(*DOUBTS[message]())


def test_only_labels_are_matched_and_ids_outrank_positions():
    remarks = table(archive()).assign(source="model"), table(gauges()).assign(source="synop")
    assert_paired(xar_uq.pair(*remarks))
    runs = archive().assign_coords(station=[0, 1, 2], lat=("station", [50.0, 50, 50]))
    pairs = xar_uq.pair(runs, placed().assign_coords(station=[0, 1, 2]))
    np.testing.assert_allclose(pairs.observed[0, 0], [6, 6.001, 6.002])
    cells = gauges().rename(station="longitude").assign_coords(longitude=[359.0, 0, 1])
    pairs = xar_uq.pair(archive().rename(station="lon").assign_coords(lon=[-1.0, 0, 1]), cells)
    np.testing.assert_allclose(pairs.observed[0, 0], [6, 6.001, 6.002])


def skilful(days=200):
    rng, leads = np.random.default_rng(0), np.arange(1, 5)
    truth = xr.DataArray(
        rng.gamma(1, size=days + 5), {"time": pd.date_range(START, periods=days + 5)}
    )
    values = truth.values[np.arange(days)[:, None] + leads] * rng.uniform(0.7, 1.3, (days, 4))
    coords = {"init": truth.time.values[:days], "lead": pd.to_timedelta(leads, "D")}
    return xr.DataArray(values, coords, name="runs"), truth.rename("observed")


def test_rain_that_is_accumulated_from_the_start_is_noticed():
    runs, truth = skilful()
    xar_uq.pair(runs, truth)
    for form in (lambda a: a), table:
        with pytest.warns(UQWarning, match=r"'runs' only grows.*diff\('lead'\)"):
            xar_uq.pair(form(runs.cumsum("lead")), truth)


@pytest.mark.parametrize("form", ["cfgrib", "plain", "one lead", "table"])
def test_fitting_notices_a_join_on_the_time_of_issue(form):
    runs, truth = skilful()
    runs = runs.rename(init="time") if form == "plain" else as_cfgrib(runs)
    ds = xr.merge([runs.isel(step=1) if form == "one lead" else runs, truth], join="inner")
    ds = ds.assign(error=ds.observed - ds.runs)
    ds, options = table(ds) if form == "table" else ds, {"inputs": [], "backend": "constant"}
    with pytest.warns(UQWarning, match="time of issue"):
        xar_uq.calibrate(ds, "observed", "runs", transform=None, **options)
    with pytest.warns(UQWarning, match="time of issue"):
        xar_uq.fit(ds, "error", **options)


def test_an_archive_by_valid_time_is_not_suspected():
    _, truth = skilful()
    lead = xr.DataArray([1.0, 2, 3], {"lead": pd.to_timedelta([1, 2, 3], "D")})
    noise = np.random.default_rng(1).normal(size=(truth.size, 3))
    ds = xr.Dataset({"observed": truth, "runs": (truth + 0.2 * lead) + 0.3 * noise})
    with warnings.catch_warnings(action="error"):
        model = xar_uq.fit(ds, ds.observed - ds.runs, inputs=[], forecast="runs")
    assert model.sigma(ds).max() < 1
