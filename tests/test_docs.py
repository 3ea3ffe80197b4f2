"""Run the code in the README, the manual and the examples."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import xar_uq
from tests import manual
from xar_uq._backends import registry

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, shared_networks):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registry", registry.Registry())
    yield
    plt.close("all")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "docs" / "examples" / name), run_name="__main__")

    return run


def test_the_readme_session_prints_what_it_shows():
    session = "\n".join(blocks(ROOT / "README.md", "pycon"))
    parsed = doctest.DocTestParser().get_doctest(session, {}, "README", None, 0)
    assert doctest.DocTestRunner().run(parsed).failed == 0


@pytest.mark.filterwarnings("ignore:Some values of .*evening")  # the great storm, as its page says
@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.stem)
def test_each_page_runs(page):
    names = {"__name__": page.stem}
    for block, printed in manual.run(page, names):
        assert manual.agree(block["output"], printed), printed
    assert any(isinstance(value, xar_uq.SigmaModel | xr.Dataset) for value in names.values())


def test_only_the_last_digits_of_a_page_may_differ():
    shown = "The 90% interval holds 88.7% of 1,200 points."
    assert manual.agree(shown, shown.replace("88.7", "88.9"))
    for old, new in ("90%", "80%"), ("90%", "95%"), ("88.7", "83.0"), ("holds", "misses"):
        assert not manual.agree(shown, shown.replace(old, new))


def test_the_api_page_has_a_line_for_every_public_name():
    tables = (ROOT / "docs" / "api.md").read_text("utf-8").split("## In full")[0]
    public = [*xar_uq.__all__, *xar_uq.plot.__all__, *xar_uq.datasets.__all__]
    public += [n for kind in (xar_uq.SigmaModel, xar_uq.Forecast) for n in dir(kind) if n[0] != "_"]
    public += list(inspect.signature(xar_uq.fit).parameters)
    assert not [name for name in public if not re.search(rf"`{name}\b", tables)]


def test_the_tutorial_shows_the_powerlaw_plugin_as_it_is():
    source = ROOT / "plugins" / "powerlaw" / "src" / "xar_uq_powerlaw" / "__init__.py"
    assert source.read_text("utf-8") in blocks(ROOT / "docs" / "plugins.md", "python")


def test_quickstart(example, capsys):
    example("quickstart.py")
    assert "Calibrated" in capsys.readouterr().out
    assert Path("sigma_map.png").exists()


@pytest.mark.parametrize("name", ["storm", "chorus"])
def test_the_maps_recover_the_true_sigma(example, name):
    assert example(f"{name}.py")["miss"] < 0.1
    assert Path(f"{name}.png").exists()


@pytest.mark.usefixtures("brief_networks")
def test_the_daily_job_survives_an_upgrade_and_a_fill(example):
    with pytest.warns(xar_uq.UQWarning, match="99999") as seen:
        found = example("daily_job.py")
    assert [each.category for each in seen].count(xar_uq.UQWarning) == 1
    covered, widening = found["covered"], found["widening"].sel(time=slice("2011-04", None))
    assert covered["static"][90 * 24 :].mean() < 0.6
    assert 0.87 < covered["updated daily"][90 * 24 :].mean() < 0.93
    assert ((widening > 1.2) & (widening < 1.9)).all()  # the errors are 1.5 times as wide
    assert Path("daily_job.png").exists()


@pytest.mark.usefixtures("brief_networks")
def test_the_great_storm_is_flagged_and_mostly_covered(example):
    with pytest.warns(xar_uq.UQWarning, match="'forecast' reaches"):
        report = example("great_storm.py")["report"]
    assert report.unsupported > 0.2
    assert report.coverage.sel(level=0.9) > 0.75
    assert Path("great_storm.png").exists()


@pytest.mark.usefixtures("brief_networks")
def test_the_storm_chances_match_the_observed_frequency(example):
    found = example("storm_chance.py")
    observed = float(found["stormy"].mean())
    assert float(found["chance"].mean()) == pytest.approx(observed, rel=0.15)
    assert found["naive"].mean() > 1.2 * observed
    assert Path("storm_chance.png").exists()


@pytest.mark.usefixtures("brief_networks")
def test_the_electron_density_example_takes_a_file(example):
    xar_uq.datasets.plasmasphere(4000).to_netcdf("density.nc")
    example("electron_density.py", "density.nc", "--refits", "2")
    assert len(list(Path().glob("density_*.png"))) == 4
    assert "sigma_low" in xr.load_dataset("density_grid.nc")


@pytest.mark.usefixtures("brief_networks")
def test_the_density_fields_scatter_about_the_table(example):
    xar_uq.datasets.plasmasphere(3000).to_netcdf("density.nc")
    fields = example("density_fields.py", "density.nc")["fields"]
    low, _, high = xr.load_dataset("density_table.nc").quantiles.transpose("quantile", ...)
    assert 0.8 < ((low < fields) & (fields < high)).mean() < 0.98
    assert Path("density_fields.png").exists()


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.usefixtures("brief_networks")
def test_the_front_trades_accuracy_for_reliability(example):
    crps, reliability = example("beta_front.py")["fronts"]["training"]
    assert crps[0] < crps[-2] < crps[-1]
    assert reliability == sorted(reliability, reverse=True)


@pytest.mark.usefixtures("brief_networks")
def test_own_data(example, capsys):
    xar_uq.datasets.chorus(3000).to_netcdf("mine.nc")
    example("own_data.py", "mine.nc", "--bias")
    assert xar_uq.load("results/model.nc").inputs == ("L", "MLT", "Kp")
    assert {path.name for path in Path("results").glob("*.png")} == {"map.png", "overview.png"}
    with pytest.raises(SystemExit):
        example("own_data.py", "mine.nc", "--inputs", "mlt")
    assert "Did you mean 'MLT'" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_the_reproduction(example):
    found = example("reproduce_paper.py", "--runs", "1", "--points", "20000")
    assert len(list(Path().glob("reproduction_*.png"))) == 3
    for sigmas in found["ratios"].values():
        assert all(0.75 < sigmas[curve, "exact mean"] < 1.3 for curve in "GYW")  # from 100 points
        assert all(sigmas[curve, "f + 0.5"] > sigmas[curve, "exact mean"] for curve in "GYW")
    assert found["correlations"]["auto"] > 0.95


@pytest.mark.usefixtures("brief_networks")
def test_a_csv_file_of_stations_however_it_was_saved(example, capsys):
    report = example("stations_csv.py")["report"]
    assert 0.85 < report.coverage.sel(level=0.9) < 0.95
    assert report.skill > 0.25
    text = Path("stations.csv").read_text()
    spreadsheet = "Stations\n\n" + text.replace(",", ";").replace(".", ",").title() + ";;;\n"
    Path("saved.csv").write_text(spreadsheet, "utf-16", newline="\r\n")
    xr.testing.assert_identical(example("stations_csv.py", "saved.csv")["report"], report)
    Path("saved.csv").write_text(re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", text))
    with pytest.raises(SystemExit):
        example("stations_csv.py", "saved.csv")
    assert "'01/01/2023' can be ambiguous" in capsys.readouterr().err
