"""The compiled loops against their twins in NumPy, and the library without them."""

import ctypes
import shutil
from dataclasses import replace

import numpy as np
import pytest

import xar_uq
from tests.simulated import excess, reloaded
from xar_uq._backends.learners.adam import AdamOptimiser
from xar_uq._backends.learners.network import NetworkEnsemble, parameter_count
from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, SigmaObjective
from xar_uq._base.compiled import building, library
from xar_uq._maths import scores
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.fourier import Line, add_series
from xar_uq._model import installation

SIZES = [3, 32, 16, 1], [1, 1, 1], [19, 7, 5, 2, 1]  # few are a multiple of any vector's length


@pytest.fixture(params=library.runnable_variants() or [None])
def both(monkeypatch, request):
    """A function's result with each variant of the kernels, and without."""
    if not library.is_available():
        pytest.skip("no kernels were built; run python xar_uq/_base/compiled/building.py")
    kernels = library._Kernels(request.param, library.load(building.path_of(request.param)))
    monkeypatch.setattr(library, "_kernels", lambda: kernels)

    def results(function):
        compiled = function()
        with monkeypatch.context() as patch:
            patch.setenv("XAR_UQ_NO_KERNELS", "1")
            return compiled, function()

    return results


def network(sizes):
    values = np.random.default_rng(0).normal(0, 0.4, (3, parameter_count(sizes)))
    return NetworkEnsemble(values.astype(np.float32), sizes)


def matrix(rows, columns):
    return np.random.default_rng(1).normal(0, 2, (rows, columns)).astype(np.float32)


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("rows", [1, 17, 333])
def test_outputs(both, sizes, rows):
    values, own = matrix(rows, sizes[0]), np.random.default_rng(2).integers(rows, size=(3, 50))
    for given in (values,), (np.asfortranarray(values),), (values[::-2],), (values, own):
        found = both(lambda given=given: network(sizes).outputs(*given))
        np.testing.assert_allclose(*found, atol=5e-6)  # a few roundings in single precision


def test_a_row_does_not_feel_its_neighbours():
    values, net = matrix(333, 3), network(SIZES[0])
    np.testing.assert_array_equal(net.outputs(values)[:, 101:], net.outputs(values[101:]))


def objectives():
    errors, weights = np.random.default_rng(3).normal(size=400).clip(-0.5, 1), np.full(400, 1 / 400)
    bounds = Bounds(np.full(400, -0.5), np.full(400, 1.0))
    sigma, centre = SigmaObjective.of(errors, weights), CentreObjective.of(errors, weights)
    sides = bounds.sides(errors)
    return {
        "likelihood": (sigma, True),
        "AR": (sigma, False),
        "CRPS": (replace(sigma, beta=1.0), False),
        "centre": (centre, False),
        "censored σ": (CensoredSigma.from_uncensored(sigma, bounds, sides), True),
        "censored centre": (
            CensoredCentre.from_uncensored(centre, bounds, sides, 0.5 + errors**2),
            False,
        ),
    }


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("name", list(objectives()))
def test_steps(both, sizes, name):
    objective, on_likelihood = objectives()[name]
    rows = np.random.default_rng(4).permutation(400)[: 3 * 3 * 37].reshape(3, 3, 37)

    def stepped():
        stepper = AdamOptimiser(network(sizes), matrix(400, sizes[0]), objective, on_likelihood)
        stepper.take(rows, 0.01)
        return stepper._state

    # The gradient's mean is among them. Adam magnifies the rounding of a gradient near zero.
    np.testing.assert_allclose(*both(stepped), atol=2e-4)


def test_crps_and_series(both):
    rng = np.random.default_rng(5)
    errors, sigma = rng.standard_cauchy(3001), np.exp(rng.normal(size=3001))
    np.testing.assert_allclose(*both(lambda: scores.rough_crps(errors, sigma)), rtol=1e-5)
    values, (a, b) = np.linspace(-0.5, np.pi - 0.5, 101), rng.normal(size=(2, 9))
    multiples = np.arange(1, 10)[:, None] * (1 + 2 * values)  # from 0 to 2π
    expected = 1 + (3 - values) + a @ np.cos(multiples) + b @ np.sin(multiples)

    def added():
        sums = np.ones(101)
        add_series(sums, values, Line(3, -1), Line(1, 2), a, b)
        return sums

    for found in both(added):
        np.testing.assert_allclose(found, expected, atol=3e-5)


def test_a_model_gives_the_same_with_and_without_them(both):
    train = xar_uq.datasets.chorus(1500)
    model = reloaded(xar_uq.fit(train, "error", inputs=["L", "MLT", "Kp"]))[0]
    np.testing.assert_allclose(*both(lambda: model.sigma(train)), rtol=1e-5)


def test_a_fit_without_them(monkeypatch):
    monkeypatch.setenv("XAR_UQ_NO_KERNELS", "1")
    train, test = xar_uq.datasets.Y(2000), xar_uq.datasets.Y(2000, seed=1)
    assert excess(xar_uq.fit(train, "error", inputs="x").sigma(test), test.true_sigma) < 0.5


def test_no_compiler_is_no_error(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SOURCE", shutil.copy(building.SOURCE, tmp_path / "kernels.c"))
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    assert building.build() == []


@pytest.mark.parametrize("spoil", [np.float64, np.int32, lambda values: values.repeat(2)[::2]])
def test_an_array_of_the_wrong_type_or_layout_raises(spoil):
    if not library.is_available():
        pytest.skip("the loops are not compiled")
    errors, sigma, results = np.ones((3, 8), np.float32)
    library.call("gaussian_crps", errors=errors, sigma=sigma, n=8, crps=results)
    with pytest.raises(ctypes.ArgumentError):
        library.call("gaussian_crps", errors=spoil(errors), sigma=sigma, n=8, crps=results)


@pytest.mark.parametrize(("value", "is_off"), [("0", False), ("No", False), ("1", True)])
def test_only_a_true_value_switches_them_off(monkeypatch, capsys, value, is_off):
    monkeypatch.setenv("XAR_UQ_NO_KERNELS", value)
    assert library.is_available() == (bool(library.runnable_variants()) and not is_off)
    xar_uq.show_versions()
    shown = capsys.readouterr().out
    assert ("XAR_UQ_NO_KERNELS" in shown) is is_off
    assert f"numpy: {np.__version__}" in shown
    assert "spline" in shown


def test_a_large_fit_without_them_says_so_once(monkeypatch):
    monkeypatch.delenv("XAR_UQ_NO_KERNELS", raising=False)
    monkeypatch.setattr(library, "_kernels", lambda: library._Kernels("", None))
    installation._warn_once.cache_clear()
    options = {"inputs": "x", "backend": xar_uq.MLP(max_steps=1)}
    xar_uq.fit(xar_uq.datasets.Y(500), "error", **options)
    with pytest.warns(xar_uq.UQWarning, match="no compiled kernels.*Install a wheel"):
        xar_uq.fit(xar_uq.datasets.Y(10_000), "error", **options)
    xar_uq.fit(xar_uq.datasets.Y(10_000), "error", **options)  # a second warning would raise
