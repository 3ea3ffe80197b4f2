import copy
import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.quantities import quantity
from tests.simulated import quick, stations
from tests.storage import described, kept
from xar_uq._model.model import predictor_of
from xar_uq._storage import container, records

RELEASED = Path(__file__).parent / "formats"


def _line(x, a, b):
    return a + b * x


@pytest.fixture
def saved(tmp_path):
    quick(stations(), dims="time").save(path := tmp_path / "model.nc")
    return path


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("path", sorted(RELEASED.glob("v*_model.nc")), ids=os.path.basename)
def test_every_released_format_still_opens(path):
    """Each model sits beside the inputs and results that its release gave. Never rewrite them."""
    model = xar_uq.load(path)
    ds = xr.load_dataset(path.with_name(path.name.replace("_model", "_results")))
    if f"{kept.PREFIX}sigma" in ds:
        _assert_as_kept(model, ds, path.name[:2])
        return
    found = {
        "sigma": model.sigma(ds),
        "bias": model.bias(ds),
        "supported": model.supported(ds),
        "upper": model.predict(ds, 0).quantile(0.99),
    }
    if "scenarios" in ds:
        found["scenarios"] = model.predict(ds, 0).scenarios(2)
    if "hindcast" in ds:  # the second update revises ten rows, which format 2 skips
        found["hindcast"] = model.predict(ds, 0, errors="error").quantile(0.99)
        first, second = ds.isel(time=slice(30)), ds.isel(time=slice(20, 50))
        updated = model.update(first, "error").update(second, second.error + 3)
        found["updated"] = updated.predict(ds, 0).quantile(0.99)
    if "mean" in ds:
        found["mean"] = model.predict(ds).mean
    if "chance" in ds:
        found["chance"] = model.predict(ds, "forecast").cdf(0.005)
    if "sigma_high" in ds:
        found["sigma_high"] = model.sigma_interval(ds)[1]
    for name, values in found.items():  # networks compute in float32
        np.testing.assert_allclose(values, ds[name], rtol=1e-4, atol=1e-5)


def _assert_as_kept(model, ds, version):
    results = {n.removeprefix(kept.PREFIX): ds[n] for n in ds if n.startswith(kept.PREFIX)}
    found = kept.numbers(model, ds.drop_vars([kept.PREFIX + name for name in results]))
    assert found.keys() == results.keys()
    for name, values in found.items():
        expected = results[name]
        if expected.dtype.kind == "m":  # older xarray decodes any variable in hours
            expected = expected / kept.HOUR
        if values.dtype.kind == "M":
            values, expected = ((v - ds.forecast) / kept.HOUR for v in (values, expected))
        # The release that wrote format 3 integrated a transformed CRPS to within 0.4 %.
        is_rough = name == "crps" and version == "v3" and model.options.get("transform")
        rtol = 4e-3 if is_rough else 1e-4
        np.testing.assert_allclose(values, expected, rtol=rtol, atol=1e-5, err_msg=name)


def test_an_absurd_tail_of_format_3_is_mended():
    """The release gave this rain, fitted in its logarithm, a mean of 230,000 mm."""
    ds, model = quantity("rare", 730, 2), xar_uq.load(RELEASED / "v3_absurd.nc")
    forecast = model.predict(ds)
    assert forecast.mean.mean() < 2
    assert forecast.quantile(0.999).max() < 10 * ds.observed.max()
    assert float(forecast.exceedance(1).mean()) == pytest.approx(0.0288439, rel=1e-4)


def test_the_current_format_has_a_kept_file():
    assert list(RELEASED.glob(f"v{container.FORMAT_VERSION}_*_model.nc"))


def test_a_new_process_gives_the_same_sigma(belt, tmp_path):
    ds, model = belt
    model.save(tmp_path / "σ model.nc")
    script = (
        "import xar_uq; ds = xar_uq.datasets.chorus(8000);"
        "xar_uq.load('σ model.nc').sigma(ds).to_netcdf('sigma.nc')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "sigma.nc"), model.sigma(ds))


def test_a_failed_save_leaves_the_old_file_and_no_litter(saved, line, monkeypatch):
    before = saved.read_bytes()

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        quick(line).save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


def test_a_killed_save_leaves_the_old_file(saved):
    before = saved.read_bytes()
    script = (
        "import os, sys, xar_uq; os.fsync = lambda _: os._exit(9);"
        "xar_uq.datasets.G().aruq.fit('error', inputs='x').save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, saved], check=False).returncode == 9
    assert saved.read_bytes() == before


def test_every_truncation_is_reported(saved):
    content = saved.read_bytes()
    for size in range(0, len(content) - 4, 37):
        saved.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            xar_uq.load(saved)


@pytest.mark.filterwarnings("ignore")
def test_damage_is_reported_or_harmless(saved):
    ds, content, rng = stations(20), saved.read_bytes(), np.random.default_rng(0)
    expected, refused = xar_uq.load(saved).sigma(ds), 0
    for place in [*range(0, 900, 3), *rng.integers(len(content), size=200)]:
        damaged = bytearray(content)
        damaged[place] ^= rng.integers(1, 256)
        saved.write_bytes(damaged)
        try:
            model = xar_uq.load(saved)
        except ValueError:
            refused += 1
        else:
            xr.testing.assert_identical(model.sigma(ds), expected)
    assert refused > 250


def test_foreign_newer_and_converted_files(saved, tmp_path):
    other = tmp_path / "other.nc"
    stations().to_netcdf(other)
    with pytest.raises(ValueError, match="not a xar_uq model"):
        xar_uq.load(other)
    other.write_text("time,error\n")
    with pytest.raises(ValueError, match="not NetCDF"):
        xar_uq.load(other)
    xr.load_dataset(saved).to_netcdf(other, format="NETCDF4")
    assert repr(xar_uq.load(other)) == repr(xar_uq.load(saved))
    xr.load_dataset(saved).assign_attrs(format_version=99).to_netcdf(other)
    with pytest.raises(ValueError, match="newer format version 99"):
        xar_uq.load(other)
    with pytest.raises(FileNotFoundError):
        xar_uq.load(tmp_path / "absent.nc")


def test_huge_declared_arrays_are_refused(saved, tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.setncatts(xr.load_dataset(saved).attrs)
        file.createDimension("n", 2**40)
        file.createVariable("float64", "f8", "n", chunksizes=[1024])
    with pytest.raises(ValueError, match=r"declares.*limit"):
        xar_uq.load(tmp_path / "huge.nc")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"polynomial"', b'"this:s"', "'this:s' is not installed"),
        (b'["<f8", [3]]', b'["<f8", [3000000000000]]', "inconsistent"),
        (b'["<f8", [3]]', b'["|O", [3]]', "inconsistent"),
        (b'"degree": 2', b'"degree": 2000000000', "do not match"),
        (b'["station", 3', b'["station", 4', "inconsistent"),
        (b'"shape": "gaussian"', b'"shape": "varying"', "inconsistent"),
    ],
)
def test_inconsistent_contents_with_a_good_checksum(saved, old, new, words):
    arrays = container.read(saved)
    assert old in arrays["layouts"].tobytes()
    arrays["layouts"] = np.frombuffer(arrays["layouts"].tobytes().replace(old, new), np.int8)
    container.write(saved, arrays, "edited")
    with pytest.raises(ValueError, match=words):
        xar_uq.load(saved)
    assert "this" not in sys.modules


def test_file_objects(saved, tmp_path):
    model, file = xar_uq.load(saved), io.BytesIO()
    model.save(file)
    model.save(saved)
    assert file.getvalue() == saved.read_bytes()
    xr.load_dataset(saved).to_netcdf(other := tmp_path / "other.nc", format="NETCDF4")
    for path in saved, other:
        with path.open("rb") as opened:
            assert repr(xar_uq.load(opened)) == repr(model)
            assert not opened.closed
    with saved.open() as text, pytest.raises(ValueError, match="binary"):
        xar_uq.load(text)
    with pytest.raises(ValueError, match="binary"):
        model.save(io.StringIO())
    with pytest.raises(ValueError, match="BytesIO"):
        xar_uq.load(file.getvalue())


@pytest.mark.parametrize("url", ["s3://bucket/m.nc", Path("gs://bucket/m.nc"), "zip::file://m.nc"])
def test_a_url_is_refused_with_the_way_to_open_it(saved, url):
    for call in xar_uq.load, xar_uq.load(saved).save:
        with pytest.raises(ValueError, match=r"fsspec\.open"):
            call(url)


def test_a_read_only_file_is_kept(saved, line):
    before = saved.read_bytes()
    saved.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        quick(line).save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_draft_is_never_more_open_than_the_file(saved, line, monkeypatch, mode):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(os.fstat(file).st_mode & 0o777))
    saved.chmod(mode)
    quick(line).save(saved)
    assert seen == [mode] == [saved.stat().st_mode & 0o777]


@pytest.mark.skipif(sys.platform == "win32", reason="needs named pipes")
def test_only_regular_files_are_replaced(saved, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        xar_uq.load(saved).save(pipe)
    assert pipe.is_fifo()
    with pytest.raises(IsADirectoryError):
        xar_uq.load(saved).save(tmp_path)


@pytest.mark.parametrize(
    "backend", ["spline", xar_uq.Polynomial(1), xar_uq.Parametric(_line, {"a": 1, "b": 0})]
)
def test_a_pickle_names_no_private_module(line, backend):
    model = xar_uq.fit(line, "error", backend=backend, shape="empirical")
    content = pickle.dumps(model)
    assert b"xar_uq._" not in content
    for twin in pickle.loads(content), copy.deepcopy(model), copy.copy(model):
        assert repr(twin) == repr(model)
        xr.testing.assert_identical(twin.predict(line, 0).cdf(1), model.predict(line, 0).cdf(1))


@pytest.mark.parametrize("flavour", ["NETCDF3_64BIT_DATA", "NETCDF3_CLASSIC", "NETCDF4_CLASSIC"])
def test_a_copy_in_another_flavour_opens(saved, flavour):
    copy = saved.with_name("copy.nc")
    xr.load_dataset(saved).to_netcdf(copy, format=flavour, engine="netcdf4")
    xr.testing.assert_identical(*(xar_uq.load(path).sigma(stations()) for path in (copy, saved)))
    with pytest.raises(ValueError, match="damaged"):
        xar_uq.load(io.BytesIO(copy.read_bytes()[:-300]))


def test_a_crash_of_the_netcdf_library_is_an_error_here(saved, tmp_path, monkeypatch):
    xr.load_dataset(saved).to_netcdf(copy := tmp_path / "copy.nc", format="NETCDF4")
    (tmp_path / "netCDF4.py").write_text("import os; os.abort()")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"damaged.*crashed"):
        xar_uq.load(copy)


def test_a_stage_that_is_not_known_is_refused(line):
    state = quick(line).__reduce__()[2]
    state["records"][1]["stages"].append({"stage": "box_cox", "power": 0.3})
    with pytest.raises(ValueError, match="does not know, 'box_cox'"):
        records.from_pickle_state(state)


def test_a_retired_stage_keeps_its_place_in_the_order():
    (pipeline,) = predictor_of(xar_uq.load(RELEASED / "v2_recent_model.nc")).pipelines
    keys = [stage.key for stage in pipeline.stages]
    assert keys.index("sigma") < keys.index("format_2_recent_errors") < keys.index("shape")


@pytest.mark.parametrize(
    ("stage", "field", "change", "words"),
    [
        ("series_spread", "factors", lambda values: values[1:], "factors has the length"),
        ("series_spread", "factors", lambda values: np.nan * values, "factors holds NaN"),
        ("series_spread", "gain", str, "gain is not of the type float"),
        ("shape", "quantiles", np.ravel, "with 4 axes"),
        ("sigma", "log_sigma", lambda curve: curve | {"gain": np.nan}, "log_sigma/gain is NaN"),
        ("sigma", "log_sigma", lambda curve: curve | {"more": 1}, "unknown field 'more'"),
    ],
)
def test_a_field_that_is_not_as_declared_is_refused(stage, field, change, words):
    state = quick(stations(), local=True, shape="empirical").__reduce__()[2]
    record = next(item for item in state["records"][1]["stages"] if item["stage"] == stage)
    record[field] = change(record[field])
    with pytest.raises(ValueError, match=words):
        records.from_pickle_state(state)


def test_the_manual_lists_the_declared_fields():
    """`python -m tests.storage.described` writes them."""
    assert described.PAGE.read_text("utf-8") == described.page_as_declared()
