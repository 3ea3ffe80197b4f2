"""The backend contract, for plugin authors' tests."""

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
_OUTPUT = "predict returns log(σ / objective.scale)."


def check_backend(backend: str | Backend, ds: xr.Dataset | None = None) -> None:
    """Raise ``AssertionError``, naming the rule, unless a backend keeps the contract.

    The rules: it fits; σ is positive and finite; the same seed gives the same fit; a row's σ
    does not depend on other rows; the model survives saving and loading; σ scales with the
    errors; it beats a constant σ on an easy case; and, unless ``sigma_only``, it learns a centre.

    Parameters
    ----------
    backend : str or Backend
    ds : xarray.Dataset, optional
        An easy case for a backend that needs inputs of its own: ``error`` and the inputs as
        its only data variables. By default σ = 0.2 + 2x for one input ``x`` in [0.05, 1].

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.testing.check_backend(xar_uq.Polynomial(degree=2))
    """
    resolved = resolve(backend)
    name, ds = resolved.name, _easy_case() if ds is None else ds
    errors = variable_named(ds, "error", "errors")
    dim = max(errors.dims, key=lambda dim: errors.sizes[dim])
    inputs = [key for key in ds.data_vars if key != "error"]
    train, test = ds.isel({dim: slice(0, None, 2)}), ds.isel({dim: slice(1, None, 2)})

    def fitted(errors: xr.DataArray = train["error"], **options: Any) -> SigmaModel:
        options.setdefault("backend", backend)
        return fit(train, errors, inputs=inputs, seed=1, **options)

    other_inputs = "If it needs other inputs, pass a case: check_backend(backend, ds)."
    with _rule(name, "fit and give a positive, finite σ", other_inputs):
        model = fitted()
        sigma = model.sigma(test)
        _require(bool((sigma > 1e-5 * test["error"].std()).any()), "σ is practically zero.")
    with _rule(name, "give the same fit for the same seed", "Draw from training.seed alone."):
        _require_close(fitted().sigma(test), sigma, 1e-9)
    with _rule(name, "predict each row independently", "Keep edges and scalings in the state."):
        some = {dim: slice(40, 10, -1)}
        _require_close(model.sigma(test.isel(some)), sigma.isel(some), 1e-5)
    state_alone = "Keep all that predict needs in the state, and nothing on self."
    with _rule(name, "survive save and load", state_alone), tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.nc"))
        with silenced():  # these errors have no pattern, so a formula's parameters mean nothing
            fitted(train["error"].roll({dim: 7}))  # overwrites anything kept on the object
        _require_close(model.sigma(test), sigma, 1e-9)
        loaded = load(path, backend=None if isinstance(backend, str) else backend)
        _require_close(loaded.sigma(test), sigma, 1e-9)
    # The bounds and constants of a user's formula are in the errors' units.
    factors = () if isinstance(resolved.backend, Parametric) else (1e-3, 1e3)
    with _rule(name, "scale σ with the errors", _OUTPUT):
        for factor in factors:
            _require_close(fitted(train["error"] * factor).sigma(test) / factor, sigma, 0.02)
    if name == "constant":
        return
    with _rule(name, "beat a constant σ on an easy case", _OUTPUT):
        constant = fitted(backend="constant").sigma(test)
        ratio = float(crps(test["error"], sigma).mean() / crps(test["error"], constant).mean())
        _require(ratio < 0.99, f"its CRPS is {ratio:.3f} times the constant's.")
    if not resolved.is_formula:
        with _rule(name, "learn a centre", "Minimise the objective, or set sigma_only = True."):
            # Its own log σ, upside down, is a pattern that it can certainly take.
            pattern = xr.apply_ufunc(np.log, model.sigma(train))
            centre = (pattern.mean() - pattern) / pattern.std() * train["error"].std()
            found = fitted(train["error"] + centre, bias=True).bias(train)
            miss = float((found - centre).std() / centre.std())
            _require(miss < 0.5, f"it misses by {miss:.0%} of the centre's spread.")


def _easy_case() -> xr.Dataset:
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 1, 3000)
    return xr.Dataset({"x": ("sample", x), "error": ("sample", rng.normal(0, 0.2 + 2 * x))})


@contextmanager
def _rule(name: str, rule: str, advice: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise AssertionError(f"Backend {name!r} must {rule}, but: {error} {advice}") from error


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _require_close(found: xr.DataArray, expected: xr.DataArray, tolerance: float) -> None:
    worst = float(abs(found / expected - 1).max())
    _require(worst <= tolerance, f"σ differs by up to {worst:.2%}.")
