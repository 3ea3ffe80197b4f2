"""Turn a deterministic model into a probabilistic one by learning σ(x) from its errors.

Importing this package registers the ``ds.aruq`` accessor.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xar_uq import _accessor as _accessor
from xar_uq import datasets
from xar_uq._backends.contract import Backend, Training, hookimpl
from xar_uq._backends.features import Features
from xar_uq._backends.learners.mlp import MLP
from xar_uq._backends.learners.parametric import Parametric
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._backends.registry import backends, register
from xar_uq._base.errors import NotFittedError, UQWarning
from xar_uq._base.version import __version__ as __version__
from xar_uq._forecast.forecast import Forecast
from xar_uq._model.calibration.calibrate import calibrate
from xar_uq._model.fit import fit
from xar_uq._model.model import SigmaModel, load
from xar_uq._verification.scores import ar_cost, crps, reliability_score

if TYPE_CHECKING:
    from xar_uq import plot, testing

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
    "calibrate",
    "crps",
    "datasets",
    "fit",
    "hookimpl",
    "load",
    "plot",
    "register",
    "reliability_score",
    "testing",
]


def __getattr__(name: str) -> Any:
    if name in ("plot", "testing"):  # matplotlib is imported on first use
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
