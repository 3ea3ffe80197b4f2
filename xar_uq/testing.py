"""Check that a backend keeps the library's contract, for the tests of plugin authors.

A *backend* is the learner that turns a model's inputs into σ, the errors' standard deviation, and
into the *centre*, their typical value. `check_backend` fits one several times to an easy case.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._backends.contract import Backend
from xar_uq._backends.learners.parametric import Parametric
from xar_uq._backends.registry import resolve
from xar_uq._base.errors import silenced
from xar_uq._model.fit import fit
from xar_uq._model.model import SigmaModel, load
from xar_uq._values.lookup import variable_named
from xar_uq._verification.scores import crps

__all__ = ["check_backend"]
_OUTPUT_ADVICE = "predict returns log(σ / objective.scale)."


def check_backend(backend: str | Backend, ds: xr.Dataset | None = None) -> None:
    """Raise ``AssertionError``, naming the rule, unless a backend keeps the contract.

    The rules: it fits; σ is positive and finite; the same seed gives the same fit; a row's σ
    does not depend on other rows; the model survives saving and loading; σ scales with the
    errors; it beats a constant σ on an easy case; and, unless ``sigma_only``, it learns a centre.

    Parameters
    ----------
    backend : str or Backend
        A registered name or a backend object, as `fit` takes it.
    ds : xarray.Dataset, optional
        An easy case for a backend that needs inputs of its own: ``error`` and the inputs as
        its only data variables. By default σ = 0.2 + 2x for one input ``x`` in [0.05, 1].

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.testing.check_backend(xar_uq.Polynomial(degree=2))
    """
    resolved = resolve(backend)
    name = resolved.name
    case = _Case(backend, _easy_case() if ds is None else ds)
    errors = case.train["error"]

    advice = "If it needs other inputs, pass a case: check_backend(backend, ds)."
    with _rule(name, "fit and give a positive, finite σ", advice):
        model = case.fit_to(errors)
        sigma = model.sigma(case.test)
        _require(bool((sigma > 1e-5 * case.test["error"].std()).any()), "σ is practically zero.")

    with _rule(name, "give the same fit for the same seed", "Draw from training.seed alone."):
        _require_close(case.fit_to(errors).sigma(case.test), sigma, 1e-9)

    with _rule(name, "predict each row independently", "Keep edges and scalings in the state."):
        reversed_part = {case.dim: slice(40, 10, -1)}
        _require_close(model.sigma(case.test.isel(reversed_part)), sigma.isel(reversed_part), 1e-5)

    advice = "Keep all that predict needs in the state, and nothing on self."
    with _rule(name, "survive save and load", advice):
        _check_saving(case, model, sigma)

    # A user's formula is exempt, since its bounds and constants are in the errors' units.
    if not isinstance(resolved.backend, Parametric):
        with _rule(name, "scale σ with the errors", _OUTPUT_ADVICE):
            for factor in 1e-3, 1e3:
                scaled_sigma = case.fit_to(errors * factor).sigma(case.test)
                _require_close(scaled_sigma / factor, sigma, 0.02)

    if name == "constant":
        return
    with _rule(name, "beat a constant σ on an easy case", _OUTPUT_ADVICE):
        _check_skill(case, sigma)

    if not resolved.is_formula:
        with _rule(name, "learn a centre", "Minimise the objective, or set sigma_only = True."):
            _check_centre(case, model)


class _Case:
    """A backend, and a Dataset whose alternate rows serve for training and for testing.

    The rows lie along ``dim``, which is the longest dimension of the variable ``error``.
    """

    def __init__(self, backend: str | Backend, ds: xr.Dataset) -> None:
        errors = variable_named(ds, "error", "errors")
        self.backend = backend
        self.dim = max(errors.dims, key=lambda dim: errors.sizes[dim])
        self.inputs = [name for name in ds.data_vars if name != "error"]
        self.train = ds.isel({self.dim: slice(0, None, 2)})
        self.test = ds.isel({self.dim: slice(1, None, 2)})

    def fit_to(self, errors: xr.DataArray, **options: Any) -> SigmaModel:
        """Fit errors at the training rows, always with one seed, and by default by the backend."""
        options.setdefault("backend", self.backend)
        return fit(self.train, errors, inputs=self.inputs, seed=1, **options)


def _check_saving(case: _Case, model: SigmaModel, sigma: xr.DataArray) -> None:
    """Require that a model and its saved copy still give the test ``sigma`` after another fit."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nc")
        model.save(path)
        # Another fit overwrites anything that the backend keeps on itself. Its errors have no
        # pattern, so a formula's parameters mean nothing, and would give a warning.
        with silenced():
            case.fit_to(case.train["error"].roll({case.dim: 7}))
        _require_close(model.sigma(case.test), sigma, 1e-9)
        loaded = load(path, backend=None if isinstance(case.backend, str) else case.backend)
        _require_close(loaded.sigma(case.test), sigma, 1e-9)


def _check_skill(case: _Case, sigma: xr.DataArray) -> None:
    """Require that ``sigma`` at the test rows has a CRPS at least 1 % below a constant σ's."""
    constant_sigma = case.fit_to(case.train["error"], backend="constant").sigma(case.test)
    errors = case.test["error"]
    ratio = float(crps(errors, sigma).mean() / crps(errors, constant_sigma).mean())
    _require(ratio < 0.99, f"its CRPS is {ratio:.3f} times the constant's.")


def _check_centre(case: _Case, model: SigmaModel) -> None:
    """Require that the backend recovers a bias which is added to the training errors."""
    errors = case.train["error"]
    # The model's own log σ, upside down, is a pattern that the backend can certainly take.
    log_sigma = xr.apply_ufunc(np.log, model.sigma(case.train))
    true_centre = (log_sigma.mean() - log_sigma) / log_sigma.std() * errors.std()
    learned_centre = case.fit_to(errors + true_centre, bias=True).bias(case.train)
    miss = float((learned_centre - true_centre).std() / true_centre.std())
    _require(miss < 0.5, f"it misses by {miss:.0%} of the centre's spread.")


def _easy_case() -> xr.Dataset:
    """Simulate Gaussian errors with σ = 0.2 + 2x."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 1, 3000)
    return xr.Dataset({"x": ("sample", x), "error": ("sample", rng.normal(0, 0.2 + 2 * x))})


@contextmanager
def _rule(backend_name: str, rule: str, advice: str) -> Iterator[None]:
    """Turn a ValueError in the enclosed code into an AssertionError that names the rule."""
    try:
        yield
    except ValueError as error:
        message = f"Backend {backend_name!r} must {rule}, but: {error} {advice}"
        raise AssertionError(message) from error


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _require_close(sigma: xr.DataArray, expected: xr.DataArray, tolerance: float) -> None:
    """Raise a ValueError unless σ is as expected everywhere, within a relative tolerance."""
    worst = float(abs(sigma / expected - 1).max())
    _require(worst <= tolerance, f"σ differs by up to {worst:.2%}.")
