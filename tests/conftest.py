import gc
import os

import matplotlib
import pytest
from hypothesis import settings

import xar_uq
from tests import networks

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a process, so threads would only compete
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the imported libraries


@pytest.fixture
def shared_networks():
    with networks.shared():
        yield


@pytest.fixture
def brief_networks():
    with networks.brief():
        yield


@pytest.fixture
def line():
    """2,000 rows with σ = 0.5 + x, and nothing else."""
    return xar_uq.datasets.G(2000)[["x", "error"]].rename(sample="time").drop_attrs()


@pytest.fixture(scope="session")
def belt():
    """A simulated L–MLT data set and its model. Do not change either."""
    ds = xar_uq.datasets.chorus(8000)
    return ds, xar_uq.fit(ds, "error", inputs=["L", "MLT", "Kp"])
