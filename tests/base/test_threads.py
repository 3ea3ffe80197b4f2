import contextlib
import io
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import pytest
import threadpoolctl
import tqdm
import xarray as xr

import xar_uq
from tests import simulated
from xar_uq._base import progress, threads


@pytest.mark.parametrize("backend", ["auto", "paper"])
def test_results_do_not_depend_on_the_number_of_workers(monkeypatch, backend):
    ds = simulated.wide(1500, seed=0, count=60)  # wide enough for two teams of networks
    results = []
    for workers in 1, 3:
        monkeypatch.setattr(threads, "worker_count", lambda n=workers: n)
        results.append(
            xar_uq.fit(ds, "error", inputs=ds.attrs["inputs"], backend=backend).sigma(ds)
        )
    xr.testing.assert_identical(*results)


def test_blas_has_one_thread_during_a_fit_and_its_own_afterwards(line):
    def blas_threads():
        return {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()}

    seen = []

    class Spy(xar_uq.Polynomial):
        def fit(self, training):
            seen.append(blas_threads())
            return super().fit(training)

    before = blas_threads()
    line.aruq.fit("error", backend=Spy(1))
    blas = [p["filepath"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
    assert {seen[0][path] for path in blas if path in before} == {1}
    assert before.items() <= blas_threads().items()


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_in_a_terminal_and_not_in_a_log(monkeypatch, line, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e-9)
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, mininterval=0))  # however quick the fit
    line.aruq.fit("error")
    assert ("Fitting σ" in stream.getvalue()) == terminal
    assert terminal or not stream.getvalue()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_every_thread(monkeypatch):
    monkeypatch.setattr(threads, "worker_count", lambda: 2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    before = threading.active_count()
    both_started = threading.Barrier(2)

    def endless(place):
        if both_started.wait(30) == 0:
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while True:
            progress.advance()
            time.sleep(0.001)

    try:
        with pytest.raises(KeyboardInterrupt), progress.progress_bar("test"):
            threads.thread_map(endless, range(2))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert threading.active_count() == before


def test_importing_and_fitting_need_no_heavy_or_optional_module():
    script = """
import sys, warnings
import numpy as np, xarray as xr
before = dict(xr.get_options()), np.geterr(), np.get_printoptions(), list(warnings.filters)
import xar_uq
assert before == (dict(xr.get_options()), np.geterr(), np.get_printoptions(), warnings.filters)
heavy = {"matplotlib", "properscoring", "scipy.special", "scipy.optimize", "tqdm", "netCDF4"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
ds = xar_uq.datasets.G(200)
model = ds.aruq.fit("error", inputs="x")
model.verify(ds, "error"), model.predict(ds, "forecast").sample(2), model.importance(ds, "error")
assert not {"matplotlib", "distributed", "xar_uq_lightgbm"} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ
    )
    assert done.returncode == 0, done.stderr


def in_own_process(script):
    """With two BLAS threads, whatever this process was given."""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=100)
    assert done.returncode == 0, done.stderr


def test_overlapping_work_in_other_threads_gives_blas_its_threads_back():
    in_own_process("""
import threading, scipy.special, threadpoolctl, xar_uq
from xar_uq._base.threads import as_worker
counts = lambda: [p["num_threads"] for p in threadpoolctl.threadpool_info()]
ds = xar_uq.datasets.G(100_000)
model = xar_uq.fit(ds.isel(sample=slice(500)), "error", inputs="x", backend="spline")
threadpoolctl.threadpool_limits(2).__enter__().__exit__(None, None, None)
before, entered, leave = counts(), threading.Event(), threading.Event()

def outlast():
    with as_worker():
        entered.set(), leave.wait()

with as_worker():
    (thread := threading.Thread(target=outlast)).start(), entered.wait()
held = counts()
leave.set(), thread.join()
assert (set(held), set(before), counts()) == ({1}, {2}, before), (held, before, counts())
for _ in range(5):
    model.sigma(ds.chunk(sample=10_000)).compute()
    model.verify(ds.chunk(sample=25_000), "error")
assert set(counts()) == {2}, counts()
""")


def test_fitting_and_verifying_inside_a_dask_task():
    in_own_process("""
import xar_uq
from distributed import Client

def task():
    ds = xar_uq.datasets.G(500).chunk(sample=250)
    model = xar_uq.fit(ds, "error", inputs="x", backend="constant")
    return int(model.verify(ds, "error")["count"])

with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
    if client.submit(task).result(timeout=40) != 500:
        raise SystemExit("wrong count")
""")


def test_a_blas_whose_limit_belongs_to_each_thread_is_limited_in_each(monkeypatch):
    class PerThread(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    class Controller:
        lib_controllers = (blas := PerThread(),)

        def limit(self, limits):
            self.blas.set_num_threads(limits)
            return contextlib.nullcontext()

    monkeypatch.setattr(threads, "_controller", lambda _: Controller())
    monkeypatch.setattr(threads, "worker_count", lambda: 2)
    with threads.single_threaded_blas:
        assert threads.thread_map(lambda _: Controller.blas.num_threads, range(2)) == [1, 1]
        assert Controller.blas.num_threads == 1
    assert Controller.blas.num_threads == 4
