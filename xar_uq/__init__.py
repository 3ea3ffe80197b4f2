"""Turn a deterministic model into a probabilistic one by learning σ(x) from its errors.

σ(x) is the spread of the errors, observed − forecast, as a function of some inputs x. The method is
that of Camporeale, Chu, Agapitov and Bortnik (2019), with optional stages around it.

`calibrate` learns a forecast distribution from past forecasts and observations, and chooses its own
options. `backtest` reports how that would have done, and `pair` puts observations beside an archive
of forecasts. `fit` learns σ from errors with the options that you state.

Importing this package registers the ``ds.aruq`` accessor. Every other public name is imported from
its private module on first use, which keeps ``import xar_uq`` quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

import xarray as _xarray

from xar_uq._base.errors import NotFittedError, UQWarning
from xar_uq._base.version import __version__ as __version__

if TYPE_CHECKING:
    from xar_uq import datasets, plot, testing
    from xar_uq._archive.pair import pair
    from xar_uq._backends.contract import Backend, Training, hookimpl
    from xar_uq._backends.features import Features
    from xar_uq._backends.learners.mlp import MLP
    from xar_uq._backends.learners.parametric import Parametric
    from xar_uq._backends.learners.polynomial import Polynomial
    from xar_uq._backends.registry import backends, register
    from xar_uq._forecast.forecast import Forecast
    from xar_uq._model.backtesting.backtest import backtest
    from xar_uq._model.calibration.calibrate import calibrate
    from xar_uq._model.fit import fit
    from xar_uq._model.installation import show_versions
    from xar_uq._model.model import SigmaModel, load
    from xar_uq._verification.scores import ar_cost, crps, reliability_score

__all__ = [
    "MLP",
    "Backend",
    "Features",
    "Forecast",
    "NotFittedError",
    "Parametric",
    "Polynomial",
    "SigmaModel",
    "Training",
    "UQWarning",
    "ar_cost",
    "backends",
    "backtest",
    "calibrate",
    "crps",
    "datasets",
    "fit",
    "hookimpl",
    "load",
    "pair",
    "plot",
    "register",
    "reliability_score",
    "show_versions",
    "testing",
]
_NAMES_BY_MODULE = {
    "_archive.pair": ("pair",),
    "_backends.contract": ("Backend", "Training", "hookimpl"),
    "_backends.features": ("Features",),
    "_backends.learners.mlp": ("MLP",),
    "_backends.learners.parametric": ("Parametric",),
    "_backends.learners.polynomial": ("Polynomial",),
    "_backends.registry": ("backends", "register"),
    "_forecast.forecast": ("Forecast",),
    "_model.backtesting.backtest": ("backtest",),
    "_model.calibration.calibrate": ("calibrate",),
    "_model.fit": ("fit",),
    "_model.installation": ("show_versions",),
    "_model.model": ("SigmaModel", "load"),
    "_verification.scores": ("ar_cost", "crps", "reliability_score"),
}


def __getattr__(name: str) -> Any:
    """Import a public name or submodule when it is asked for (PEP 562)."""
    if name in ("datasets", "plot", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


class _LazyAccessor:
    """A proxy for the class behind ``ds.aruq``, which imports that class only when it is used."""

    def __call__(self, ds: _xarray.Dataset) -> Any:
        return self._load()(ds)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._load(), name)

    def _load(self) -> Any:
        return importlib.import_module(f"{__name__}._accessor").Accessor


_xarray.register_dataset_accessor("aruq")(_LazyAccessor())
