import os
import pickle
from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from xarray.groupers import BinGrouper

import xar_uq
from tests.simulated import quick, series, stations


def refuse(*_, **__):
    raise AssertionError("a hidden compute")


def results(model, ds):
    forecast = model.predict(ds, "x")
    return [
        model.sigma(ds),
        model.bias(ds),
        model.supported(ds),
        forecast.mu,
        forecast.quantile([0.1, 0.7]),
        *forecast.interval(0.9),
        forecast.cdf(ds.error),
        forecast.exceedance(1.0),
        forecast.crps(ds.error),
        forecast.sample(3, seed=4),
        forecast.to_dataset().sigma,
    ]


@pytest.mark.parametrize("chunks", [{"time": 37}, {"time": 90, "station": 1}])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inputs": []},
        {"inputs": "station"},
        {"dims": "time", "bias": True, "shape": "empirical"},
    ],
)
@pytest.mark.usefixtures("brief_networks")
def test_everything_is_lazy_and_equals_the_eager_result(chunks, options):
    ds = stations()
    ds.x[3, 1] = np.nan
    model = ds.aruq.fit("error", **options)
    with dask.config.set(scheduler=refuse):
        lazy = results(model, ds.chunk(chunks))
    for found, expected in zip(lazy, results(model, ds), strict=True):
        assert found.chunks
        xr.testing.assert_allclose(found.compute(), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    "options", [{}, {"dims": "time"}, {"by": "sign"}, {"by": {"x": BinGrouper(bins=3)}}]
)
def test_verify_equals_the_eager_report(options):
    ds = stations(500).assign(sign=lambda ds: ds.x > 0.4)
    model = quick(ds, shape="empirical")
    lazy = model.verify(ds.chunk(time=77, station=2), "error", **options)
    xr.testing.assert_allclose(lazy, model.verify(ds, "error", **options), atol=1e-12)


@pytest.mark.parametrize("dims", [None, "time"])
@pytest.mark.parametrize("max_rows", [100, 10_000])
def test_fit_reads_each_chunk_at_most_twice(dims, max_rows):
    reads, ds = Counter(), stations(400, 40).chunk(time=100, station=20)

    def counted(block, name, block_id=None):
        reads[name, block_id] += 1
        return block

    for name in ds:
        ds[name].data = ds[name].data.map_blocks(counted, name, meta=np.empty((0, 0)))
    quick(ds, dims=dims, max_rows=max_rows)
    assert (len(reads), max(reads.values())) == (16, 2)


def test_the_sample_spans_the_record_in_order_and_is_declared():
    rng, seen = np.random.default_rng(0), []
    late = np.where(np.arange(50_000) < 20_000, np.nan, rng.random(50_000))
    ds = series(clock=np.arange(50_000) / 7, late=late, error=rng.normal(size=50_000))

    class Spy(xar_uq.Polynomial):
        def fit(self, training):
            seen.append(training.features["clock"] * 7)
            return super().fit(training)

    for data in ds, ds.chunk(time=3000), ds.chunk(time=21_000):
        model = quick(data, backend=Spy(1), max_rows=2000)
        assert "2,000 used (sampled from 30,000), 20,000 dropped" in repr(model)
        np.testing.assert_array_equal(seen[-1], seen[0])
    assert (np.diff(seen[0]) > 0).all()
    assert np.histogram(seen[0], 10, (20_000, 50_000))[0].min() > 150  # 200 ± 14 expected


@pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated")
def test_files_opened_lazily(tmp_path):
    ds = stations().assign(site=lambda ds: ds.station.astype(object))
    expected = quick(ds, inputs=["x", "site"]).sigma(ds)
    paths = [tmp_path / f"{part}.nc" for part in "ab"]
    xr.save_mfdataset([ds.isel(time=slice(120)), ds.isel(time=slice(120, None))], paths)
    with xr.open_mfdataset(paths, data_vars="minimal") as opened:
        quick(opened, inputs=["x", "site"]).sigma(opened).chunk(time=60).to_zarr(tmp_path / "z")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "z").sigma, expected, rtol=1e-12)


def test_groups_run_on_worker_processes_and_survive_losing_one(tmp_path):
    class Mortal(xar_uq.Polynomial):
        """A plugin that the workers know only from the task. One dies on its third group."""

        def fit(self, training):
            with (tmp_path / f"{os.getpid()}.log").open("a+") as log:
                log.write(".")
                fatal = log.tell() == 3 and (tmp_path / "armed").exists()
            if fatal:
                try:
                    (tmp_path / "armed").rename(tmp_path / "died")
                    os._exit(1)
                except FileNotFoundError:
                    pass
            return super().fit(training)

    ds = stations(100, 24)
    expected = quick(ds, dims="time").sigma(ds)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    (tmp_path / "armed").touch()
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        for data in ds, ds.chunk(time=40):
            model = xar_uq.fit(data, "error", "time", backend=Mortal(2))
            xr.testing.assert_allclose(model.sigma(data).compute(), expected, rtol=1e-12)
        assert model.verify(data, "error")["count"] == 2400
    assert (tmp_path / "died").exists()
    workers = {int(log.stem) for log in tmp_path.glob("*.log")}
    assert len(workers) >= 2
    assert os.getpid() not in workers


def test_a_lazy_counter_is_told_from_a_whole_number_input(line):
    ds = line.assign(n=("time", np.arange(2000)), AE=(3000 * line.x).round()).drop_vars("x")
    assert quick(ds.chunk(time=700)).inputs == quick(ds).inputs == ("AE",)


def test_tasks_refer_to_one_copy_of_the_model():
    ds = stations(50, 100)
    model = quick(ds, dims="time")
    graph = dict(model.sigma(ds.chunk(time=2)).data.__dask_graph__())
    sizes = sorted(len(pickle.dumps(task)) for task in graph.values())
    assert sizes[-2] < sizes[-1] / 10
