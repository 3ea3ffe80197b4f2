"""The backend contract, for plugin authors' tests."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from xar_uq._backends.contract import Backend
from xar_uq._backends.registry import resolve
from xar_uq._model.fitting import fit
from xar_uq._model.model import SigmaModel, load
from xar_uq._model.scores import crps

__all__ = ["check_backend"]


def check_backend(backend: str | Backend, ds: xr.Dataset | None = None) -> None:
    """Raise ``AssertionError``, naming the rule, unless a backend keeps the contract.

    The rules: σ is positive and finite; the same seed gives the same fit; a row's σ does not
    depend on other rows; the model survives saving and loading; σ scales with the errors; and
    it beats a constant σ on an easy case.

    Parameters
    ----------
    backend : str or Backend
    ds : xarray.Dataset, optional
        An easy case for a backend that needs inputs of its own: ``error`` and the inputs,
        along one dimension. By default σ = 0.2 + 2x for one input ``x`` in [0.05, 1].

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.testing.check_backend(xar_uq.Polynomial(degree=2))
    """
    name = resolve(backend).name
    ds = _easy_case() if ds is None else ds
    inputs, (dim,) = [key for key in ds.data_vars if key != "error"], ds["error"].dims
    train, test = ds.isel({dim: slice(0, None, 2)}), ds.isel({dim: slice(1, None, 2)})

    def fitted(factor: float = 1.0, using: str | Backend = backend) -> SigmaModel:
        return fit(train, train["error"] * factor, inputs=inputs, backend=using, seed=1)

    with _rule(name, "give a positive, finite σ"):
        model = fitted()
        sigma = model.sigma(test)
        _require(bool((sigma > 1e-5 * test["error"].std()).any()), "σ is practically zero")
    with _rule(name, "give the same fit for the same seed"):
        _require_close(fitted().sigma(test), sigma, 1e-9)
    with _rule(name, "predict each row independently of the others"):
        some = {dim: slice(40, 10, -1)}
        _require_close(model.sigma(test.isel(some)), sigma.isel(some), 1e-5)
    with _rule(name, "survive save and load"), tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.nc"))
        # Fitting other errors first exposes anything kept on the object instead of in the state.
        fit(
            train,
            train["error"].copy(data=train["error"].values[::-1]),
            inputs=inputs,
            backend=backend,
        )
        loaded = load(path, backend=None if isinstance(backend, str) else backend)
        _require_close(loaded.sigma(test), sigma, 1e-9)
    with _rule(name, "scale σ with the errors"):
        for factor in 1e-3, 1e3:
            _require_close(fitted(factor).sigma(test) / factor, sigma, 0.02)
    if name != "constant":
        with _rule(name, "beat a constant σ on an easy case"):
            constant = fitted(using="constant").sigma(test)
            ratio = float(crps(test["error"], sigma).mean() / crps(test["error"], constant).mean())
            _require(ratio < 0.99, f"its CRPS is {ratio:.3f} times the constant's")


def _easy_case() -> xr.Dataset:
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 1, 3000)
    return xr.Dataset({"x": ("sample", x), "error": ("sample", rng.normal(0, 0.2 + 2 * x))})


@contextmanager
def _rule(name: str, rule: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise AssertionError(f"Backend {name!r} must {rule}, but: {error}") from error


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _require_close(found: xr.DataArray, expected: xr.DataArray, tolerance: float) -> None:
    worst = float(abs(found / expected - 1).max())
    _require(worst <= tolerance, f"σ differs by up to {worst:.2%}")
