import numpy as np
import pytest
import xarray as xr

import xar_uq


def speeds(n=40_000):
    rng = np.random.default_rng(0)
    speed = rng.uniform(-800, 800, n)
    error = rng.normal(0, 5 + 0.002 * abs(speed) ** 1.5)
    return xr.Dataset({"speed": ("time", speed), "error": ("time", error)})


def test_is_found_through_its_entry_point():
    assert xar_uq.backends()["powerlaw"].origin.replace("-", "_") == "xar_uq_powerlaw"


def test_keeps_the_contract():
    xar_uq.testing.check_backend("powerlaw")


def test_recovers_its_parameters_in_physical_units():
    fitted = speeds().aruq.fit("error", backend="powerlaw").parameters
    # About four standard errors at this sample size.
    assert float(fitted.a) == pytest.approx(5, rel=0.08)
    assert float(fitted.c) == pytest.approx(1.5, abs=0.07)
    assert float(fitted.b * 500**fitted.c) == pytest.approx(0.002 * 500**1.5, rel=0.04)


def test_gains_a_centre():
    ds = speeds(4000)
    model = ds.aruq.fit(ds.error + ds.speed / 20, inputs="speed", backend="powerlaw", bias=True)
    assert float(abs(model.bias(ds) - ds.speed / 20).mean()) < 2


def test_refuses_a_second_input():
    ds = speeds(100).assign(other=lambda ds: np.cos(ds.speed))
    with pytest.raises(ValueError, match=r"'powerlaw'.*one numeric input"):
        ds.aruq.fit("error", backend="powerlaw")
