import io
import re
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import parameter_coverage, quick, series, stations
from xar_uq._backends.learners.nonlinear import Problem

LINE = xar_uq.Parametric(lambda x, a, b: a + b * x, p0={"a": 1, "b": 0})


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_recovers_physical_parameters_from_a_poor_start(unit):
    rng = np.random.default_rng(0)
    L, mlt = rng.uniform(2, 7, 30_000), rng.uniform(0, 24, 30_000)

    def form(L, MLT, size, power, swing):
        return size * L**power * (1 + swing * np.cos(MLT * np.pi / 12))

    ds = series(L=L, MLT=mlt, error=rng.normal(0, form(L, mlt, 3 * unit, 1.5, 0.4)))
    backend = xar_uq.Parametric(form, p0={"size": 1, "power": 1, "swing": 0})
    found = ds.aruq.fit("error", backend=backend).parameters
    # About four standard errors.
    assert float(found["size"]) == pytest.approx(3 * unit, rel=0.1)
    assert float(found["power"]) == pytest.approx(1.5, abs=0.06)
    assert float(found["swing"]) == pytest.approx(0.4, abs=0.03)


def test_keeps_the_contract():
    xar_uq.testing.check_backend(LINE)


def test_parameters_are_labelled_by_group():
    model = stations(5000).aruq.fit("error", "time", backend=LINE)
    np.testing.assert_allclose(model.parameters.b.sel(station=["s3", "s1"]), [3, 1], rtol=0.15)
    assert not quick(stations()).parameters


@pytest.mark.parametrize(("side", "bounds"), [("high", (None, 0.3)), ("low", (2, None))])
def test_bounds_hold(line, side, bounds):
    bound = bounds[0] or bounds[1]
    held = xar_uq.Parametric(lambda x, a, b: a + b * x, {"a": 1, "b": bound}, bounds={"b": bounds})
    with pytest.warns(xar_uq.UQWarning, match=f"'b' is on its {side} bound"):
        assert float(line.aruq.fit("error", backend=held).parameters.b) == pytest.approx(bound)


def test_faults_are_explained(line):
    with pytest.raises(ValueError, match="positive"):
        line.aruq.fit("error", backend=xar_uq.Parametric(lambda x, a: a * x, {"a": -1}))
    with pytest.raises(ValueError, match=r"'xx' is neither.*'x'"):
        line.aruq.fit("error", backend=xar_uq.Parametric(lambda xx, a: a * xx, {"a": 1}))


def test_loading_needs_the_same_formula(line, tmp_path):
    model = line.aruq.fit("error", backend=LINE, bias=True)
    model.save(path := tmp_path / "model.nc")
    xr.testing.assert_identical(xar_uq.load(path, backend=LINE).sigma(line), model.sigma(line))
    with pytest.raises(ValueError, match=r"'parametric'.*backend="):
        xar_uq.load(path)
    other = xar_uq.Parametric(lambda x, a, b: a + b * x**2, p0={"a": 1, "b": 0})
    with pytest.raises(ValueError, match="does not reproduce"):
        xar_uq.load(path, backend=other)


def ridge(L, Kp, floor, height, L0, slope, width):
    return floor + height * np.exp(-0.5 * ((L - L0 + slope * Kp) / width) ** 2)


RIDGE = {"floor": 0.34, "height": 0.72, "L0": 6.1, "slope": 0.46, "width": 0.44}


def plasmapause(rows=1500):
    rng = np.random.default_rng(0)
    L, Kp = rng.uniform(2, 6.5, rows), 6 * rng.random(rows) ** 2
    return series(L=L, Kp=Kp, error=rng.normal(0, ridge(L, Kp, **RIDGE)))


def from_start(L0, slope):
    start = {"floor": 0.2, "height": 0.4, "L0": L0, "slope": slope, "width": 0.6}
    bounds = {"floor": (0.01, None), "height": (0, None), "width": (0.05, 5)}
    return xar_uq.Parametric(ridge, start, bounds=bounds)


def test_a_ridge_and_its_error_bars_are_the_same_from_any_fair_start():
    starts = (5.6, 0.46), (4.5, 0.3), (4.3, 0.3)
    models = [xar_uq.fit(plasmapause(), "error", backend=from_start(*s), refits=8) for s in starts]
    low, high = models[0].parameter_interval(0.999)
    assert all(low[name] < value < high[name] for name, value in RIDGE.items())
    assert high.L0 - low.L0 < 1
    for model in models[1:]:
        xr.testing.assert_allclose(model.parameter_interval(0.999)[0], low, rtol=0.02)
    assert re.search(r"L0=6\.\d+ ± 0\.\d+", repr(models[0]))


def test_a_formula_with_bounds_keeps_the_contract():
    xar_uq.testing.check_backend(from_start(5.6, 0.46), plasmapause())


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x, a, b: a + x + 0 * b, "'b' has no effect"),
        (lambda x, a, b: a + x + np.exp(-((x - 40 * b) ** 2)), "'b' has no effect"),
        (lambda x, a, b: a * b * (0.5 + x), "'a' cannot be told from other parameters; 'b' cannot"),
    ],
)
def test_parameters_that_the_data_do_not_determine_are_named(line, function, fault):
    with pytest.warns(xar_uq.UQWarning, match=fault):
        model = line.aruq.fit("error", backend=xar_uq.Parametric(function, {"a": 1, "b": 1}))
    assert fault in repr(model)


def test_intervals_by_group_stay_within_bounds_and_are_saved():
    formula = xar_uq.Parametric(
        lambda x, a, b: a + b * x, {"a": 1, "b": 0}, bounds={"b": (None, 2)}
    )
    with pytest.warns(xar_uq.UQWarning, match="'b' is on its high bound in [12] of 3 groups"):
        model = stations(300).aruq.fit("error", "time", backend=formula, refits=5)
    model.save(file := io.BytesIO())
    low, high = xar_uq.load(io.BytesIO(file.getvalue()), backend=formula).parameter_interval()
    assert high.b.max() == 2
    assert low.b.sel(station="s1") < 1 < high.b.sel(station="s1")
    with pytest.raises(ValueError, match="no named parameters"):
        quick(stations(), refits=2).parameter_interval()


def test_the_intervals_hold_the_true_parameters_of_correlated_errors():
    held = [parameter_coverage(300, 0.7, seed, refits=5) for seed in range(20)]
    assert 0.75 < np.mean(held) < 1  # twenty trials scatter by 0.06


def test_it_is_followed_beyond_the_data_wherever_it_is_positive(line):
    model = line.aruq.fit("error", backend=LINE)
    a, b = map(float, model.parameters.values())
    sigma = model.grid(x=[-5, (0.001 - a) / b, 500]).sigma
    np.testing.assert_allclose(sigma[1:], [0.001, a + 500 * b])
    assert sigma[0] == pytest.approx(a / 10, rel=0.1)


def test_calibrate_hands_it_physical_units():
    rng = np.random.default_rng(0)
    forecast = 10 ** rng.uniform(1, 3, 800)
    ds = series(forecast=forecast, observed=forecast * rng.normal(1, 0.1, 800))
    relative = xar_uq.Parametric(lambda forecast, b: b * forecast, {"b": 0.2})
    model = xar_uq.calibrate(ds, "observed", "forecast", backend=relative, bias=False)
    assert model.parameters.b == pytest.approx(0.1, rel=0.15)


def test_folds_and_refits_start_from_the_solution(line):
    with mock.patch.object(Problem, "search", autospec=True, side_effect=Problem.search) as search:
        line.aruq.fit("error", backend=LINE, refits=2)
    assert search.call_count == 1
