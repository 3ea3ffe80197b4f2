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
    "refits": lambda _: quick(DS, inputs="x", refits=10**9),
    "histogram": lambda _: xar_uq.plot.histogram2d(DS.x, DS.error, bins=10**9),
}


@pytest.mark.parametrize("name", CALLS)
def test_too_much_is_refused(monkeypatch, name):
    model = quick(DS.isel(time=slice(2000)), inputs="x")
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    with pytest.raises(ValueError, match=r"would take [\d,.]+ GB of memory; there are 2"):
        CALLS[name](model)


@pytest.mark.parametrize(
    "by", [{"x": xr.groupers.BinGrouper(10**10)}, {"time": xr.groupers.TimeResampler("1ms")}]
)
def test_too_many_bins_are_refused(by):
    with pytest.raises(ValueError, match=r"\d{11}} cells; the limit is"):
        quick(DS.isel(time=slice(2000)), inputs="x").verify(DS, "error", by=by)


def test_the_limit_follows_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**28, -1))
    assert memory.memory_limit() == 2**28
