import numpy as np
import xarray as xr
from xar_uq_lightgbm import LightGBM

import xar_uq


def steps(n, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, n))
    site = rng.integers(30, size=n)
    sigma = np.where(x > 0.3, 4, 1) * np.where(y > 0.6, 0.3, 1) * np.where(site % 3, 1, 2.5)
    columns = {"x": x, "y": y, "site": site.astype(str), "error": rng.normal(0, sigma)}
    return xr.Dataset({name: ("time", values) for name, values in columns.items()}), sigma


def test_keeps_the_contract():
    xar_uq.testing.check_backend("lightgbm")


def test_beats_the_networks_where_sigma_has_steps():
    (train, _), (test, truth) = steps(10_000, 0), steps(10_000, 1)

    def miss(backend):
        model = train.aruq.fit("error", inputs=["x", "y", "site"], backend=backend)
        return float(abs(np.log(model.sigma(test) / truth)).mean())

    assert miss("lightgbm") < miss("mlp")


def test_gains_a_centre():
    ds, _ = steps(4000, 0)
    centre = 6.0 * (ds.y > 0.5)
    model = ds.aruq.fit(ds.error + centre, inputs=["x", "y"], backend="lightgbm", bias=True)
    assert float(abs(model.bias(ds) - centre).mean()) < 0.6  # a tenth of the step


def test_threads_change_nothing_and_an_angle_has_no_seam():
    ds = xar_uq.datasets.chorus(2000)
    one, two = (
        ds.aruq.fit("error", inputs=["L", "MLT"], backend=LightGBM(threads=n)) for n in (1, 2)
    )
    xr.testing.assert_equal(one.sigma(ds), two.sigma(ds))
    assert np.ptp(one.grid(MLT=[0, 24]).sigma.values) == 0


def test_fits_a_handful_of_rows_and_a_constant_input():
    ds = xar_uq.datasets.G(12).assign(flat=lambda ds: 0 * ds.x)
    for inputs in "x", "flat":
        assert np.isfinite(ds.aruq.fit("error", inputs=inputs, backend="lightgbm").sigma(ds)).all()
