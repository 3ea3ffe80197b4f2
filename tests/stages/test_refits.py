"""Error bars on σ and the centre."""

import io

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xar_uq
from tests.simulated import (
    centre_coverage,
    clipped,
    network,
    quick,
    red_noise,
    reloaded,
    series,
    sigma_coverage,
    stations,
)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_the_interval_holds_the_true_sigma(correlation):
    runs = [sigma_coverage(xar_uq.datasets.Y, 200, correlation, seed, 20) for seed in range(20)]
    assert 0.8 < np.mean(runs) < 0.98  # the mean of twenty runs scatters by 0.03


def test_refits_change_no_forecast_and_levels_nest(line):
    model = quick(line, refits=10)
    xr.testing.assert_identical(sigma := model.sigma(line), quick(line).sigma(line))
    (low, high), (lower, higher) = model.sigma_interval(line, 0.5), model.sigma_interval(line)
    assert ((lower < low) & (low < sigma) & (sigma < high) & (high < higher)).all()
    grid = model.grid(x=line.x.values[:5])
    np.testing.assert_allclose([grid.sigma_low, grid.sigma_high], [lower[:5], higher[:5]])


def test_they_run_on_dask_with_the_same_result(line):
    keys = []
    with dask.config.set(scheduler="threads"), Callback(pretask=lambda key, *_: keys.append(key)):
        model = quick(line, refits=6)
    assert sum("apply_shared" in str(key) for key in keys) == 6
    xr.testing.assert_allclose(
        model.sigma_interval(line)[0], quick(line, refits=6).sigma_interval(line)[0]
    )


@pytest.mark.parametrize(
    ("ds", "options"),
    [
        (stations(), {"dims": "time", "weights": "x", "shape": "empirical"}),
        (stations(), {"delay": "1D", "bias": True, "missing": "learn"}),
        (stations(20), {"inputs": [], "bias": True}),
        (clipped(400), {"forecast": "forecast", "bounds": (0, None), "inputs": "x", "bias": True}),
    ],
)
def test_with_other_options_chunks_and_files(ds, options):
    model = quick(ds, refits=4, **options)
    model.save(file := io.BytesIO())
    low, high = xar_uq.load(io.BytesIO(file.getvalue())).sigma_interval(ds.chunk(time=7))
    assert low.chunks
    xr.testing.assert_allclose(high, model.sigma_interval(ds)[1])
    assert ((low < model.sigma(ds)) & (model.sigma(ds) < high)).all()
    if options.get("bias"):
        low, high = reloaded(model)[0].bias_interval(ds.chunk(time=7))
        xr.testing.assert_allclose((low + high) / 2, model.bias(ds))
        assert (low < high).all()


def test_what_cannot_work_is_refused(line):
    with pytest.raises(ValueError, match="fitted with refits"):
        quick(line).sigma_interval(line)
    for refits in 1, -2, 2.5, True:
        with pytest.raises(ValueError, match="refit"):
            quick(line, refits=refits)
    with pytest.raises(ValueError, match="between 0 and 1"):
        quick(line, refits=2).sigma_interval(line, 90)
    with pytest.raises(ValueError, match="bias=True"):
        quick(line, refits=2).bias_interval(line)
    local = quick(ds := network(60, 10), inputs="x", bias=True, local=True, refits=2)
    with pytest.raises(ValueError, match="local=False"):
        local.bias_interval(ds)
    assert "bias_low" not in local.grid(x=[0.0])


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_the_interval_holds_the_true_centre(correlation):
    runs = [centre_coverage("wave", 200, correlation, seed, 10) for seed in range(20)]
    assert 0.8 < np.mean(runs) < 0.98  # the mean of twenty runs scatters by 0.03


def test_correlated_errors_widen_the_interval():
    def width(correlation):
        errors = red_noise(2400, correlation, np.random.default_rng(0))
        ds = series(error=errors)
        low, high = quick(ds, inputs=[], bias=True, refits=30).bias_interval(ds)
        return float((high - low).mean())

    assert 2.5 < width(0.9) / width(0) < 7  # √(1.9 / 0.1) is 4.4
