import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from xarray.groupers import BinGrouper

import xar_uq
from tests.simulated import quick, stations
from xar_uq import plot

L, MLT = np.linspace(2, 7, 21), np.arange(24.0)
SUN = {"top": (0, 1), "left": (-1, 0), "bottom": (0, -1), "right": (1, 0)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def bump(hour, mlt=MLT):
    values = np.cos((mlt - hour) * np.pi / 12) + 0 * L[:, None]
    return xr.DataArray(values, {"L": L, "MLT": mlt}, name="sigma", attrs={"units": "nT"})


def brightness(mesh, x, y):
    """The rendered grey level at a point of the plane, in Earth radii from the centre."""
    ax, canvas = mesh.axes, mesh.figure.canvas
    if mesh.figure.stale:
        canvas.draw()
    centre, edge = ax.transData.transform([(0, 0), (0, 1) if ax.name == "polar" else (1, 0)])
    column, row = centre + np.hypot(*(edge - centre)) * np.array([x, y])
    return np.asarray(canvas.buffer_rgba())[-round(row), round(column), :3].mean()


@pytest.mark.parametrize("noon", SUN)
@pytest.mark.parametrize("projection", [None, "polar"])
def test_dawn_is_drawn_at_dawn_and_the_day_side_is_lit(noon, projection):
    ax = plt.figure().add_subplot(projection=projection)
    mesh = plot.lmlt(bump(6), ax=ax, noon=noon, cmap="gray")
    sun = np.array(SUN[noon])
    dawn = np.array([sun[1], -sun[0]])  # from the north, a quarter turn clockwise from noon
    assert brightness(mesh, *4.6 * dawn) > 240
    assert brightness(mesh, *-4.6 * dawn) < 15
    assert brightness(mesh, *0.5 * sun) > 240
    assert brightness(mesh, *-0.5 * sun) < 15


@pytest.mark.parametrize("mlt", [MLT, MLT + 0.5, np.linspace(0, 24, 49), MLT[::-1] - 12])
def test_no_seam_at_midnight(mlt):
    mesh = plot.lmlt(bump(12, mlt), cmap="gray")
    assert max(brightness(mesh, x, -4.6) for x in np.linspace(-0.8, 0.8, 17)) < 15


def test_a_sector_is_not_stretched_round_the_circle():
    mesh = plot.lmlt(bump(12, np.array([21.0, 22, 23, 0, 1, 2])), cmap="gray", vmax=9)
    assert (brightness(mesh, 0, -4.6) < 15, brightness(mesh, 0, 4.6)) == (True, 255)


def test_other_names_orders_and_bins():
    expected = plot.lmlt(bump(6)).get_array()
    renamed = bump(6).rename(L="shell", MLT="hour").T
    for mesh in plot.lmlt(renamed), plot.lmlt(renamed[:, ::-1], L="shell", MLT="hour"):
        np.testing.assert_array_equal(mesh.get_array(), expected)
        assert mesh.colorbar.ax.get_ylabel() == "σ [nT]"
    binned = bump(6).groupby_bins("L", [1, 3, 5, 7]).mean()
    assert plot.lmlt(binned).get_array().shape[0] == 3
    for bad in bump(6).isel(L=0), bump(6, MLT * 15), bump(6).drop_vars("L"):
        with pytest.raises(ValueError, match=r"MLT|'L'"):
            plot.lmlt(bad)


def test_panels_share_one_scale_and_hide_what_is_unsupported(belt):
    grid = belt[1].grid(L=np.linspace(4, 6.5, 11), MLT=MLT, Kp=[1, 4])
    meshes = plot.lmlt(grid)
    assert [mesh.axes.get_title() for mesh in meshes] == ["Kp = 1", "Kp = 4"]
    assert meshes[0].get_clim() == meshes[1].get_clim()
    for choice, masked, hatched in ("hatch", 1, 1), ("blank", 1, 0), ("show", 0, 0):
        mesh = plot.lmlt(grid.isel(Kp=0), unsupported=choice)
        assert np.ma.is_masked(mesh.get_array()) == masked
        assert any(patch.get_hatch() for patch in mesh.axes.patches) == hatched


def test_contours_over_a_forecast():
    mesh = plot.lmlt(bump(6), forecast=10 * bump(0).rename("density"), levels=[0.5])
    assert mesh.get_clim() == (-10, 10)
    (lines,) = (c for c in mesh.axes.collections if isinstance(c, ContourSet))
    x, y = lines.get_paths()[0].vertices.T
    np.testing.assert_allclose(abs(np.degrees(np.arctan2(y, x))), 60, atol=1)


def test_reliability_and_pit_show_the_report():
    ds = stations()
    model = quick(ds)
    grouped, biased = model.verify(ds, "error", dims="time"), model.verify(ds, ds.error + 2)
    lines = plot.reliability({"_a": grouped, "b": biased})
    np.testing.assert_array_equal(lines[3].get_ydata(), biased.observed_frequency)
    assert lines[0].axes.get_legend().get_texts()[0].get_text() == "_a, station = s1"
    heights = plot.pit(biased).datavalues
    assert heights.mean() == pytest.approx(1)
    assert heights[-1] > 3 * heights[0]


def test_histograms_ignore_fills_and_follow_the_ridge(line):
    y = (3 * line.x + line.error / 20).where(line.x > 0.01, -1e31)
    mesh = plot.histogram2d(line.x, y, bins=20)
    np.testing.assert_array_equal(mesh.get_array().max(axis=0), 1)
    across, ridge = mesh.axes.lines[0].get_data()
    np.testing.assert_allclose(ridge, 3 * across, atol=0.15)  # one bin
    bars = plot.error_histogram(y)
    assert sum(bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(1, abs=0.01)


def test_the_ridge_stays_on_a_peak_beside_a_cliff():
    y = xr.DataArray(np.repeat(np.arange(8.0), [50, 60, 70, 80, 90, 100, 5, 5]), name="y")
    mesh = plot.histogram2d(xr.zeros_like(y).rename("x"), y)
    assert mesh.axes.lines[0].get_ydata().tolist() == [5]


def test_only_a_variable_that_is_cut_off_is_said_to_be(line):
    mesh = plot.histogram2d(line.x, line.error.where(line.x < line.x.max(), 500))
    note = mesh.axes.get_title("right")
    assert "error spans" in note
    assert "x spans" not in note


@pytest.mark.parametrize("clock", [{}, {"calendar": "360_day"}, {"tz": "Europe/Oslo"}])
def test_timeseries(clock):
    ds = stations().assign_coords(time=xr.date_range("2020", periods=200, **clock))
    model, one = quick(ds), ds.sel(station="s1")
    drawn = plot.timeseries(model.predict(one, "x"), one.error[::-1])
    np.testing.assert_array_equal(drawn[-1].get_ydata(), one.error)
    drawn[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="one dimension"):
        plot.timeseries(model.predict(ds, "x"))


@pytest.mark.parametrize("text", ["<b>x</b>", "$a_b$^", r"$\oops{$"])
def test_markup_stays_text(text):
    ds = stations().rename(x=text).assign_coords(station=[text, "b", "c"])
    ds.error.attrs["units"] = ds[text].attrs["units"] = text
    model, one = quick(ds), ds.isel(station=0)
    dial = bump(6).rename(text).assign_attrs(units=text).expand_dims({text: [text]})
    figures = [
        plot.overview(model, ds, "error"),
        plot.lmlt(dial, forecast=dial)[0].figure,
        plot.reliability(model.verify(ds, "error", dims="time"))[0].figure,
        plot.timeseries(model.predict(one, 0), one.error)[0].figure,
    ]
    for figure in figures:
        figure.canvas.draw()
        shown = [t for t in figure.findobj(plt.Text) if text in t.get_text()]
        assert shown
        assert not any(t.get_parse_math() for t in shown)


@pytest.mark.parametrize("inputs", [[], ["station"], ["x"]])
def test_overview_of_any_model_on_lazy_data(inputs):
    ds = stations().chunk(time=80)
    figure = xar_uq.plot.overview(quick(ds, inputs=inputs), ds, "error")
    assert "CRPS skill" in figure.get_suptitle()


def texts(figure):
    figure.canvas.draw()
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


def test_a_map_says_what_it_holds_fixed(belt):
    grid = belt[1].grid(L=np.linspace(4, 6.5, 11), MLT=MLT, Kp=2.5)
    words = texts(plot.lmlt(grid).figure)
    assert "Held at Kp = 2.5" in words
    assert "σ [log₁₀(pT)]" in words
    storm = belt[1].grid(L=grid.L.values, MLT=MLT, Kp=xr.DataArray([1.0, 4.0], dims="phase"))
    assert plot.lmlt(storm)[1].axes.get_title() == "phase = 1, Kp = 4"


@pytest.mark.parametrize(
    ("units", "shown"),
    [
        ("log10(cm-3)", "log₁₀(cm⁻³)"),
        ("W m2 s^-1", "W m² s⁻¹"),
        ("mm^0.5", "mm^0.5"),
        ("CO2", "CO2"),
    ],
)
def test_units_are_typeset(units, shown):
    assert plot.lmlt(bump(6).assign_attrs(units=units)).colorbar.ax.get_ylabel() == f"σ [{shown}]"


def test_any_variable_with_its_hatching_and_scale():
    grid = xr.Dataset({"sigma": 2 + bump(6), "bias": 0.5 + bump(0), "supported": bump(6) > -0.9})
    signed = plot.lmlt(grid, "bias")
    assert (signed.get_clim(), signed.cmap.name) == ((-1.5, 1.5), "RdBu_r")
    assert any(patch.get_hatch() for patch in signed.axes.patches)
    assert plot.lmlt(grid, "bias", vmax=0.2).get_clim() == (-0.2, 0.2)
    assert plot.lmlt(grid.assign(supported=False), norm="log").get_array().mask.all()
    for norm in "log", LogNorm():
        found = plot.lmlt(grid.expand_dims(panel=2), norm=norm)[1].norm
        assert isinstance(found, LogNorm)
        assert found.vmax == pytest.approx(3)


@pytest.mark.parametrize("sign", [1, -1])
def test_latitude_has_the_pole_at_the_centre(sign):
    latitudes = np.arange(60.0, 90)
    oval = xr.DataArray((latitudes > 80)[:, None] + 0 * MLT, {"mlat": sign * latitudes, "MLT": MLT})
    mesh = plot.lmlt(oval, cmap="gray")
    assert (brightness(mesh, 3, 3) > 240, brightness(mesh, 10, 10) < 15) == (True, True)
    assert f"{70 * sign}°" in texts(mesh.figure)


def test_model_beside_data(belt):
    ds, model = belt
    bins = {"Kp": [-1, 2, 9], "L": [4, 4.5, 6.5], "MLT": [0, 6, 12, 23.9, 24]}
    report = model.verify(ds, "error", by={k: BinGrouper(v) for k, v in bins.items()})
    meshes = plot.comparison(report)
    assert meshes.shape == (2, 3)
    assert meshes[0, 0].norm is meshes[1, 1].norm
    thick = report.where(report["count"] >= 30).isel(Kp_bins=1)
    for mesh, name in zip(meshes[1], ("rms_sigma", "rms_error"), strict=False):
        assert set(mesh.get_array().compressed()) == set(thick[name].to_series().dropna())
    radii = np.hypot(*meshes[0, 0].get_coordinates()[:, 0].T)
    np.testing.assert_allclose(radii, bins["L"])
    gappy = plot.comparison(report.isel(MLT_bins=[0, 2]))[1, 1]  # without 06 to 12
    assert (brightness(gappy, 3.5, 3.5), brightness(gappy, 3.5, -3.5) < 250) == (255, True)


def test_profiles_show_the_model_and_its_bands():
    ds = stations()
    model = quick(ds, inputs=["x", "station"], bias=True, refits=4)
    panels = plot.profiles(model, held={"station": "s1"})
    x, sigma = panels[0, 0].lines[0].get_data()
    np.testing.assert_allclose(sigma, model.grid(x=x, station="s1").sigma)
    assert all(panel.collections for panel in panels.ravel())
    assert "station = s1" in texts(panels[0, 0].figure)
    with pytest.raises(ValueError, match="Choose one value of 'station'"):
        plot.profiles(quick(ds, dims="time"))
    assert plot.profiles(quick(ds, dims="time"), held={"station": "s2"}).shape == (1, 1)


def test_an_event_reliability_curve():
    ds = stations(3000)
    report = quick(ds).verify(ds, "error", "time", thresholds=[1.0], forecast=3 * ds.x)
    (line,) = plot.event_reliability(report)
    np.testing.assert_allclose(*line.get_data(), atol=0.08)
    (selected,) = plot.event_reliability(report.sel(threshold=1))
    np.testing.assert_array_equal(selected.get_data(), line.get_data())


def test_a_timeseries_fits_one_column():
    ds = xar_uq.datasets.storms(2000)
    week = ds.isel(time=slice(170))
    figure, ax = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
    plot.timeseries(quick(ds, inputs="speed").predict(week, "forecast"), week.observed, ax=ax)
    figure.canvas.draw()
    assert ax.get_position().width > 0.7
    ticks = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(ticks) > 2
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(ticks))
    assert "observed" not in ax.get_ylabel()


def test_the_overview_is_lettered_and_says_what_it_cuts_off():
    ds = xar_uq.datasets.storms(4000)
    words = texts(plot.overview(quick(ds, inputs="forecast", bias=True), ds, "error"))
    assert all(part in words for part in ("(a)", "(f)", "off the axes", "whole forecast"))


def test_a_saved_dial_holds_no_bitmap(tmp_path):
    plot.lmlt(bump(6, np.arange(0, 24, 4.0))[::10]).figure.savefig(tmp_path / "dial.svg")
    assert "<image" not in (tmp_path / "dial.svg").read_text()


def test_a_difference_is_centred_and_hatched_where_either_is_unsupported():
    first = xr.Dataset({"sigma": 3 + bump(6), "bias": bump(0), "supported": bump(0).L < 6})
    second = first.assign(sigma=2 + 0 * bump(6), supported=first.L > 3).isel(
        L=slice(None, None, -1)
    )
    mesh = plot.lmlt(first, minus=second)
    assert (mesh.norm.vmin, mesh.norm.vmax) == pytest.approx((-2, 2))
    np.testing.assert_array_equal(~mesh.get_array().mask.all(axis=1), (L > 3) & (L < 6))
    assert "difference in σ" in mesh.colorbar.ax.get_ylabel()
    with pytest.raises(ValueError, match="minus"):
        plot.lmlt(first, minus=bump(6).expand_dims(Kp=[1, 2]))
    with pytest.warns(xar_uq.UQWarning, match="pT"):
        plot.lmlt(bump(6), minus=bump(6).assign_attrs(units="pT"))


@pytest.mark.parametrize(("noon", "sign"), [("top", 1), ("left", -1)])
def test_dots_mark_where_the_centre_is_sure(noon, sign):
    centre = sign * bump(12).clip(0)
    grid = xr.Dataset({"bias": centre, "bias_low": centre - 0.5, "bias_high": centre + 0.5})
    (dots,) = (
        line for line in plot.lmlt(grid, "bias", noon=noon).axes.lines if line.get_marker() == "."
    )
    sunward = dots.get_xydata() @ SUN[noon] / np.hypot(*dots.get_data())
    assert 0.35 < sunward.min() < 0.7  # the cosine passes 0.5 within a cell


def test_sparse_cells_of_a_report_set_no_colours():
    counts = xr.where(bump(0).L == 7, 5, 50) + 0 * bump(0)
    report = xr.Dataset({"count": counts, "verdict": "", "mean_error": bump(0) * 50 / counts})
    assert plot.lmlt(report, "mean_error").norm.vmax == 1
    assert "fewer than 30 points" in plt.gcf().get_supxlabel()
    assert plot.lmlt(report, "mean_error", min_count=5).norm.vmax == 10


def test_a_bare_dial_leaves_the_other_axes_alone():
    figure, axes = plt.subplots(1, 2, layout="constrained")
    plot.lmlt(bump(6).assign_coords(Kp=3), ax=axes[0], colorbar=False, note=False)
    assert figure.axes == list(axes)
    assert not any("Kp" in text.get_text() for text in figure.findobj(plt.Text))
