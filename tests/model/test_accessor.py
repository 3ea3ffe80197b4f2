import dataclasses
import inspect
import pickle
import re

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, stations
from xar_uq._stages.contract.options import Options


def test_two_plain_statements(line):
    before = line.copy(deep=True)
    assert "not fitted" in repr(line.aruq)
    model = line.aruq.fit("error", dims="time")
    xr.testing.assert_identical(line, before)
    xr.testing.assert_identical(line.aruq.sigma(), before.aruq.sigma(model))
    xr.testing.assert_identical(line.aruq.verify("error"), model.verify(line, "error"))
    xr.testing.assert_identical(line.aruq.predict("x").mu, model.predict(line, "x").mu)
    assert repr(line.aruq) == repr(model)


def test_the_accessor_takes_the_arguments_of_fit(line):
    ours, plain = (inspect.signature(call).parameters for call in (line.aruq.fit, xar_uq.fit))
    assert list(ours.values()) == list(plain.values())[1:]


def test_a_new_object_shows_how_to_pass_the_model(line):
    line.aruq.fit("error", backend="constant")
    for other in line.copy(), line.isel(time=slice(5)), pickle.loads(pickle.dumps(line)):
        with pytest.raises(xar_uq.NotFittedError, match=r"aruq\.sigma\(model\)"):
            other.aruq.sigma()
    with pytest.raises(ValueError, match="model must be"):
        line.aruq.sigma(line)


def test_the_repr_says_what_was_understood():
    ds = stations().assign(MLT=lambda ds: 24 * ds.x[::-1].drop_vars("time"))
    text = repr(quick(ds, dims="time"))
    for words in "MLT (period 24), x", "station (3)", "polynomial", "600 used", "held-out skill":
        assert words in text


def test_held_out_skill_is_not_flattered_by_overfitting():
    ds = stations(120, 1)
    ds["noise"] = ds.x.copy(data=np.random.default_rng(1).random(ds.x.shape))
    model = quick(ds, inputs=["x", "noise"], backend=xar_uq.Polynomial(degree=5))
    assert "skill: -" in repr(model)
    assert model.verify(ds, "error").skill > 0


def test_a_model_is_immutable_small_and_picklable():
    ds = xar_uq.datasets.G(100_000)
    model = quick(ds, inputs="x")
    with pytest.raises(AttributeError, match="immutable"):
        model.inputs = ()
    stored = pickle.dumps(model)
    assert len(stored) < 5000
    xr.testing.assert_identical(pickle.loads(stored).sigma(ds), model.sigma(ds))


def test_results_take_the_dimensions_that_the_data_have():
    ds = stations().assign(index=lambda ds: ds.x.isel(station=0, drop=True))
    model = quick(ds, inputs="index")
    assert model.sigma(ds).dims == ("time", "station")
    assert model.sigma(ds[["index"]]).dims == ("time",)
    assert model.sigma(ds.isel(time=0, station=0)).dims == ()
    assert model.sigma(ds.isel(time=slice(0))).shape == (0, 3)
    assert quick(ds, dims="time", inputs="index").sigma(ds[["index"]]).dims == ("time", "station")
    assert (model.bias(ds) == 0).all()
    with pytest.raises(ValueError, match="'index'"):
        model.sigma(ds[["x"]])


def test_fit_and_the_accessor_take_the_options_as_they_are_declared():
    declared = {option.name: option.default for option in dataclasses.fields(Options)}
    ds, errors, *options = inspect.signature(xar_uq.fit).parameters.values()
    assert {option.name: option.default for option in options} == declared
    assert list(inspect.signature(xr.Dataset().aruq.fit).parameters.values()) == [errors, *options]
    documented = re.findall(r"(?m)^(\w+) : ", inspect.getdoc(xar_uq.fit))
    assert documented == [parameter.name for parameter in (ds, errors, *options)]
