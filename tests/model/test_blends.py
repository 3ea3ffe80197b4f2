import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from xar_uq import UQWarning

NAMES, SIZES, BIASES = list("ABCD"), np.array([0.5, 2, 2, 2.5]), np.array([0, 3, -3, 1])


def models(seed=0, n=1500, sizes=SIZES, biases=BIASES):
    """The truth has a standard deviation of 5, and each model adds its bias and its own noise."""
    rng = np.random.default_rng(seed)
    truth = 10 + 5 * rng.normal(size=n)
    runs = (
        truth
        + np.array(biases)[:, None]
        + np.array(sizes)[:, None] * rng.normal(size=(len(sizes), n))
    )
    columns = {"observed": truth, **dict(zip("ABCDEFGH", runs, strict=False))}
    return pd.DataFrame(columns, pd.date_range("2015", periods=n, name="time")).to_xarray()


def best_crps(sizes):
    """That of the exact posterior."""
    return (1 / 25 + np.sum(1 / np.square(sizes))) ** -0.5 / np.sqrt(np.pi)


def calibrate(ds, forecast=NAMES, **options):
    usual = {"backend": "spline", "transform": None, "bounds": None}
    return xar_uq.calibrate(ds, "observed", forecast, **usual | options)


def scores(model, ds, **options):
    forecast = model.predict(ds, **options)
    low, high = forecast.interval(0.9)
    held = (low <= ds.observed) & (ds.observed <= high)
    return float(forecast.crps(ds.observed).mean(skipna=False)), float(held.mean())


def stacked(ds):
    return ds[["observed"]].assign(runs=ds[NAMES].to_dataarray("model"))


LATER = models(1, 4000)


@pytest.fixture(scope="module")
def blend():
    return calibrate(models())


@pytest.mark.parametrize("present", ["ABCD", "BCD", "AB", "CD", "B"])
def test_any_subset_is_calibrated_and_nearly_as_good_as_it_can_be(blend, present):
    crps, held = scores(blend, LATER[["observed", *present]])
    assert crps < 1.05 * best_crps([SIZES[NAMES.index(name)] for name in present])
    assert 0.86 < held < 0.94


def test_a_missing_model_is_an_absent_one_and_without_any_there_is_no_forecast(blend):
    late = blend.predict(LATER.assign(A=LATER.A * np.nan)).quantile(0.9)
    xr.testing.assert_allclose(late, blend.predict(LATER.drop_vars("A")).quantile(0.9))
    none = LATER.where(LATER.time != LATER.time[0])
    assert blend.predict(none).mean.isnull().values.nonzero()[0].tolist() == [0]
    with pytest.raises(ValueError, match="none of the models 'A', 'B'"):
        blend.predict(LATER[["observed"]])
    with pytest.raises(ValueError, match=r"blends 'A'.*drop its variable"):
        blend.predict(LATER, "A")


def test_order_tables_chunks_and_files_change_nothing(blend, tmp_path):
    later = LATER.assign(A=LATER.A.where(LATER.B > 10))
    expected = blend.predict(later).quantile(0.9)
    blend.save(tmp_path / "blend.nc")
    others = xar_uq.load(tmp_path / "blend.nc"), pickle.loads(pickle.dumps(blend))
    repeated = xar_uq.calibrate(models().to_dataframe(), "observed", NAMES[::-1], **blend.options)
    for model in (*others, repeated):
        xr.testing.assert_allclose(model.predict(later).quantile(0.9), expected)
    lazy = blend.predict(later.chunk(time=700)).quantile(0.9)
    assert lazy.chunks
    xr.testing.assert_allclose(lazy, expected)


def test_the_model_and_its_ranking_say_what_each_adds(blend):
    assert "blend weights:  A 0.8" in repr(blend)
    assert "vary with" not in repr(blend)
    worth = blend.importance(LATER, of="forecast").to_series()
    assert worth.index[0] == "A"
    assert worth["A"] == pytest.approx(best_crps(SIZES[1:]) / best_crps(SIZES) - 1, rel=0.15)
    assert (worth[["B", "C", "D"]].abs() < 0.06).all()
    assert blend.grid(blend=[5, 10]).supported.all()


def test_a_useless_forecast_is_not_ranked_first_for_its_name():
    ds = models(sizes=[2, 1], biases=[0, 0])
    ds["B"] = ds.B.roll(time=100)
    worth = calibrate(ds, "B", inputs=["A"]).importance(ds, of="forecast").to_series()
    assert worth["B"] < 0.05 < worth["A"]


@pytest.mark.filterwarnings("ignore:.*far outside")  # training never saw all four disagree
@pytest.mark.parametrize("gaps", ["first years", "scattered", "never together"])
def test_models_may_be_missing_in_training(gaps):
    ds, rng = models(n=3000), np.random.default_rng(2)
    is_late = ds.time > ds.time[2200]
    if gaps == "scattered":
        ds = ds.assign({name: ds[name].where(rng.random(3000) > 0.3) for name in NAMES})
    elif gaps == "first years":
        ds["A"] = ds.A.where(is_late)
    else:
        ds = ds.assign(A=ds.A.where(is_late), B=ds.B.where(~is_late))
    model = calibrate(ds)
    for present, sizes in ("ABCD", SIZES), ("BCD", SIZES[1:]):
        crps, held = scores(model, LATER[["observed", *present]])
        assert crps < 1.07 * best_crps(sizes)
        assert 0.86 < held < 0.94


def test_a_model_without_values_is_left_out_aloud():
    with pytest.warns(UQWarning, match="'D' have too few values"):
        model = calibrate(models().assign(D=lambda ds: ds.D * np.nan))
    assert scores(model, LATER)[0] < 1.05 * best_crps(SIZES[:3])


def test_on_a_short_record_alike_models_keep_nearly_equal_weights():
    alike = {"sizes": [1.0] * 8, "biases": [0] * 8}
    later, names = models(9, 2000, **alike), list("ABCDEFGH")
    fits = (calibrate(models(seed, 40, **alike), names, backend="constant") for seed in range(5))
    errors = [float((model.predict(later).mu - later.observed).std()) for model in fits]
    assert np.mean(errors) < 1.06 * 8**-0.5  # least squares on 40 rows gives 1.13


def test_the_weights_follow_the_lead():
    def archive(seed):
        parts = [models(seed + k, 800, [a, 2.5 - a], [0, 0]) for k, a in enumerate([0.5, 1.25, 2])]
        leads = pd.to_timedelta([1, 2, 3], "D").rename("lead")
        return xr.concat(parts, leads).rename(time="valid_time")

    model = calibrate(archive(0), ["A", "B"], inputs="lead")
    assert "vary with lead" in repr(model)
    for lead, sizes in (0, [0.5, 2]), (2, [2, 0.5]):
        later = archive(10).isel(lead=[lead])
        assert scores(model, later)[0] < 1.1 * best_crps(sizes)
        assert 0.85 < scores(model, later.drop_vars("A"))[1] < 0.95


def test_disagreement_widens_the_forecast():
    ds = models(n=3000, sizes=[1.0] * 4, biases=[0] * 4)
    size = xr.DataArray(np.random.default_rng(3).choice([0.4, 2], 3000), dims="time")
    ds = ds.assign({name: ds.observed + size * (ds[name] - ds.observed) for name in NAMES})
    sigma = calibrate(ds).sigma(ds)
    assert sigma[size > 1].mean() > 2.5 * sigma[size < 1].mean()


def with_ensemble(ds, seed):
    rng = np.random.default_rng(seed)
    spread = xr.DataArray(rng.uniform(0.2, 1.5, ds.time.size), dims="time")
    members = xr.DataArray(rng.normal(size=(9, ds.time.size)), dims=["member", "time"])
    centre = ds.observed + spread * rng.normal(size=ds.time.size)
    return ds[["observed", "B"]].assign(ens=centre + spread * members)


def test_an_ensemble_and_a_single_run_in_arrays_or_in_a_long_table():
    train, later = with_ensemble(models(), 5), with_ensemble(LATER, 6)
    model = calibrate(train, ["ens", "B"])
    assert model.inputs == ("blend", "blend_spread", "ens_spread")
    assert model.options["members"] == "member"
    assert xr.corr(model.sigma(later), later.ens.std("member")) > 0.8
    for ds in later, later.drop_vars("ens"):
        assert 0.86 < scores(model, ds)[1] < 0.94
    from_table = calibrate(train.to_dataframe().reset_index(), ["ens", "B"])
    mean = from_table.predict(later.to_dataframe().reset_index()).mean
    np.testing.assert_allclose(mean, model.predict(later).mean, atol=0.02)


def test_unlike_members_are_blended_by_label_and_alike_ones_are_not(blend):
    model = calibrate(stacked(models()), "runs", members="model")
    assert "a blend of A, B, C, D along model" in repr(model)
    for labels in ["D", "A", "C"], "B":
        np.testing.assert_allclose(
            model.predict(stacked(LATER).sel(model=labels)).quantile(0.9),
            blend.predict(LATER[list(labels)]).quantile(0.9),
        )
    with pytest.warns(UQWarning, match="does not know the models 'E'"):
        model.predict(stacked(LATER).assign_coords(model=list("ABCE")))
    alike = stacked(models(sizes=[1.0] * 4, biases=[0] * 4))
    assert "with members along model" in repr(calibrate(alike, "runs"))


def test_amounts_that_span_decades_are_blended_on_their_own_scale():
    model = calibrate(10 ** (models() / 5), transform="auto")
    assert "on the log10 scale" in repr(model).split("forecast:")[1].splitlines()[0]
    assert 0.86 < scores(model, 10 ** (LATER.drop_vars("A") / 5))[1] < 0.94


def test_directions_and_dates():
    ds = (16 * models().observed + 4 * models()) % 360
    for array in ds.values():
        array.attrs["units"] = "degrees"
    assert calibrate(ds).verify(ds).crps < 1.15 * 4 * best_crps(SIZES)
    dates = models().map(lambda hours: hours.time + (3600 * hours).astype("m8[s]"))
    assert calibrate(dates).verify(dates).crps < 1.15 * best_crps(SIZES)


def test_groups_weights_and_recent_errors():
    def network(seed):
        parts = [
            models(seed + k, 700) + xr.Dataset(dict.fromkeys(NAMES, 4 * k) | {"observed": 0})
            for k in range(3)
        ]
        return xr.concat(parts, pd.Index(list("xyz"), name="station"))

    later = network(10).assign_coords(time=lambda ds: ds.time + np.timedelta64(700, "D"))
    weights = xr.DataArray([1, 2, 1], {"station": list("xyz")})
    for options in {"dims": "time"}, {"weights": weights}, {"delay": "1D", "joint": True}:
        model = calibrate(network(0), **options)
        hindcast = {"observed": True} if "delay" in options else {}
        for ds in later, later.drop_vars("A"):
            assert 0.85 < scores(model, ds, **hindcast)[1] < 0.95, options


def test_a_model_that_is_late_for_a_day_is_not_excused_by_recent_errors():
    ds = models(n=3000, sizes=[0.2, 1], biases=[0, 0])
    shared = 3 * np.sin(np.arange(3000) / 40)
    ds = ds.assign(A=ds.A + shared, B=ds.B + shared)
    model, later = (
        calibrate(ds.isel(time=slice(1500)), ["A", "B"], delay="1D"),
        ds.isel(time=slice(1500, None)),
    )
    is_late = xr.DataArray(np.arange(1500) % 7 == 0, dims="time")
    sigma = model.predict(later.assign(A=later.A.where(~is_late)), observed=True).sigma
    assert sigma[is_late].mean() > 1.5 * sigma[~is_late].mean()  # without delay, by a twentieth


def test_without_a_forecast_the_observations_are_learned_from_the_inputs(tmp_path):
    model = calibrate(models()[["observed", "B"]], None)
    assert model.inputs == ("B",)
    model.save(tmp_path / "model.nc")
    crps, held = scores(xar_uq.load(tmp_path / "model.nc"), LATER)
    assert crps < 1.05 * best_crps([2])
    assert 0.87 < held < 0.93
    assert model.verify(LATER, thresholds=[15]).brier_skill > 0.4
    climate = calibrate(models(), None, inputs=[]).predict(LATER[["time"]])
    assert climate.std.values == pytest.approx(5, rel=0.07)


def test_rain_without_a_forecast_keeps_its_dry_days():
    ds = (models() - 10).clip(min=0) ** 2
    model = xar_uq.calibrate(ds, "observed", None, inputs=[], backend="spline")
    assert model.predict(ds).cdf(0).values == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("forecast", [[], ["A", "A"], ["A", "observed"], ["A", "nope"]])
def test_a_wrong_list_is_refused(forecast):
    with pytest.raises(ValueError, match=r"each once|both the observations|no forecast variable"):
        calibrate(models(n=50), forecast)


def test_a_fill_in_a_model_is_named_and_a_copy_of_the_observations_is_refused(blend):
    with pytest.warns(UQWarning) as caught:
        blend.predict(LATER.assign(C=LATER.C.where(LATER.B > 5, -999)))
    assert any("'C'" in str(w.message) and "-999" in str(w.message) for w in caught)
    with pytest.raises(ValueError, match="'B' is the observations"):
        calibrate(models().assign(B=lambda ds: ds.observed))


def test_the_overview_and_a_grid_of_a_blend_with_a_model_as_an_input():
    model = calibrate(models(), inputs=["B"])
    assert model.grid(blend=[5, 10]).sigma.shape == (2,)
    figure = xar_uq.plot.overview(model, models())
    assert "A" in [label.get_text() for label in figure.axes[3].get_yticklabels()]
    plt.close("all")


def test_rain_keeps_its_chance_of_a_dry_day_without_the_best_model():
    def rain(seed):
        return (models(seed, 3000, [1.5, 3, 4], [0, 0, 0]) - 11).clip(min=0)

    model, later = calibrate(rain(0), list("ABC"), bounds=(0, None)), rain(1)
    for present in "ABC", "BC", "C":
        # A wider σ alone leaves the chance 0.16 too low with the worst model.
        dry = model.predict(later[list(present)]).cdf(0).mean()
        assert dry == pytest.approx(float((later.observed == 0).mean()), abs=0.08), present
