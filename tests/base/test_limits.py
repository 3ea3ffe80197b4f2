"""A request that cannot fit in memory is refused at once, with its size."""

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import persistent, quick
from xar_uq._base import memory

DS = persistent(20_000)
OTHER = DS.error.rename(time="other")
CALLS = {
    "crps": lambda model: model.predict(DS, 0).crps(OTHER),
    "predict": lambda model: model.predict(DS, OTHER),
    "sigma": lambda model: model.sigma(DS.assign(x=DS.x.rename(time="other"))),
    "verify": lambda model: model.verify(DS, OTHER),
    "score": lambda _: xar_uq.ar_cost(OTHER, DS.true_sigma),
    "draws": lambda model: model.predict(DS, 0).sample(20_000),
    "thresholds": lambda model: model.verify(DS, "error", thresholds=np.arange(9e3), forecast=0),
    "just_under": lambda model: model.predict(DS, 0).sample(6200),
    "range": lambda model: model.predict(DS, 0).exceedance(range(10**10)),
    "refits": lambda _: quick(DS, inputs="x", refits=10**9),
    "histogram": lambda _: xar_uq.plot.histogram2d(DS.x, DS.error, bins=10**9),
}


@pytest.mark.parametrize("name", CALLS)
def test_too_much_is_refused(monkeypatch, name):
    model = quick(DS.isel(time=slice(2000)), inputs="x")
    monkeypatch.setattr(memory, "free_memory", lambda: 2e9)
    with pytest.raises(
        ValueError, match=r"would take [\d,.]+ GB of memory; there are 1.7 to spare"
    ):
        CALLS[name](model)


@pytest.mark.parametrize(
    "by", [{"x": xr.groupers.BinGrouper(10**10)}, {"time": xr.groupers.TimeResampler("1ms")}]
)
def test_too_many_bins_are_refused(by):
    with pytest.raises(ValueError, match=r"\d{11}} cells; the limit is"):
        quick(DS.isel(time=slice(2000)), inputs="x").verify(DS, "error", by=by)


def test_the_limit_follows_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**34, -1))
    assert 0 <= memory.free_memory() <= 2**34
    monkeypatch.setattr(memory, "_bytes_in", lambda _: {"VmSize": 2**34 - 5})
    assert memory.free_memory() == 5


@pytest.mark.parametrize("values", [range(10**10), range(0, -(10**30), -3)])
def test_a_huge_range_is_refused_before_it_is_built(values):
    with pytest.raises(ValueError, match="points; the limit is"):
        quick(DS.isel(time=slice(2000)), inputs="x").grid(x=values)
