import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, series, stations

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


def test_bounds_hold(line):
    capped = xar_uq.Parametric(
        lambda x, a, b: a + b * x, {"a": 1, "b": 0}, bounds={"b": (None, 0.3)}
    )
    assert float(line.aruq.fit("error", backend=capped).parameters.b) == pytest.approx(0.3)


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
