import io

import numpy as np
import pytest
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, SplineTransformer
from xar_uq_sklearn import Regressor, _storage

import xar_uq


@pytest.mark.parametrize(
    "backend",
    [
        Regressor(RandomForestRegressor(4, min_samples_leaf=40)),
        Regressor(make_pipeline(SplineTransformer(), Ridge())),
        Regressor(KNeighborsRegressor(80)),
    ],
)
def test_keeps_the_contract(backend):
    xar_uq.testing.check_backend(backend)


def test_the_default_is_registered():
    ds = xar_uq.datasets.Y(2000)
    assert (
        abs(
            ds.aruq.fit("error", inputs="x", backend="sklearn").sigma(ds) / ds.true_sigma - 1
        ).mean()
        < 0.2
    )


def test_learns_sigma_and_the_centre_with_weights_and_bounds():
    ds = xar_uq.datasets.G(6000)
    ds["error"] = (ds.observed + 3 * ds.x).clip(0) - ds.forecast
    backend = Regressor(make_pipeline(SplineTransformer(), Ridge()))
    options = {"forecast": "forecast", "bounds": (0, None), "weights": 1 + ds.x}
    model = ds.aruq.fit("error", inputs="x", backend=backend, bias=True, **options)
    assert abs(model.sigma(ds) / ds.true_sigma - 1).mean() < 0.12
    assert abs(model.bias(ds) - 3 * ds.x).mean() < 0.15


def test_an_overfitted_regressor_is_flattened():
    ds = xar_uq.datasets.G(2000).assign(noise=("sample", np.random.default_rng(1).random(2000)))
    sigma = ds.aruq.fit("error", inputs="noise", backend=Regressor(KNeighborsRegressor(1))).sigma(
        ds
    )
    assert sigma.std() < 0.1 * sigma.mean()


class Mean(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        self.mean_ = y.mean()
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


def test_a_file_cannot_make_a_type_trusted(monkeypatch):
    monkeypatch.setattr(Mean, "__module__", "xar_uq_sklearn")
    monkeypatch.setattr("xar_uq_sklearn.Mean", Mean, raising=False)
    ds = xar_uq.datasets.G(200)
    model = ds.aruq.fit("error", inputs="x", backend=Regressor(Mean()))
    model.save(file := io.BytesIO())
    _storage._contents.cache_clear()
    with pytest.raises(ValueError, match=r"not trusted.*Mean"):
        xar_uq.load(io.BytesIO(file.getvalue()))
    loaded = xar_uq.load(io.BytesIO(file.getvalue()), backend=Regressor(Mean()))
    xr.testing.assert_identical(loaded.sigma(ds), model.sigma(ds))


def test_what_cannot_be_stored_is_refused():
    backend = Regressor(make_pipeline(FunctionTransformer(lambda x: x**2), Ridge()))
    with pytest.raises(ValueError, match="skops cannot store this Pipeline"):
        xar_uq.datasets.G(200).aruq.fit("error", inputs="x", backend=backend)
    with pytest.raises(ValueError, match=r"such as Ridge\(\)"):
        Regressor(Ridge)
