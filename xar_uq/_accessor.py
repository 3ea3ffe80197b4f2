"""``ds.aruq``."""

import html
import inspect
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec

import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._base.errors import NotFittedError
from xar_uq._forecast.forecast import Forecast
from xar_uq._model import fit as fitting
from xar_uq._model.backtesting import backtest as backtesting
from xar_uq._model.calibration import calibrate as calibration
from xar_uq._model.model import Errors, SigmaModel
from xar_uq._values.lookup import Names

P = ParamSpec("P")
_UNFITTED = "<xar_uq accessor: not fitted; call ds.aruq.fit(errors, dims=...)>"


def _remembered(
    entrance: Callable[Concatenate[Any, P], SigmaModel],
) -> "Callable[Concatenate[Accessor, P], SigmaModel]":
    """The method that calls a function on the Dataset and keeps its model, with its signature."""

    def method(self: "Accessor", /, *arguments: P.args, **options: P.kwargs) -> SigmaModel:
        self._model = entrance(self._ds, *arguments, **options)
        return self._model

    signature = inspect.signature(entrance)
    own, (_, *others) = inspect.signature(method).parameters["self"], signature.parameters.values()
    vars(method)["__signature__"] = signature.replace(parameters=[own, *others])
    method.__name__, method.__qualname__ = entrance.__name__, f"Accessor.{entrance.__name__}"
    method.__doc__ = f"Call `xar_uq.{entrance.__name__}` on this Dataset, and remember the model."
    return method


class Accessor:
    """Fit σ(x) on a Dataset, which then remembers the model."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
        self._model: SigmaModel | None = None

    def __getstate__(self) -> dict[str, Any]:
        # xarray pickles its accessors with the Dataset, and a user's backend may not pickle.
        return {"_ds": self._ds, "_model": None}

    def __repr__(self) -> str:
        return _UNFITTED if self._model is None else repr(self._model)

    def _repr_html_(self) -> str:
        if self._model is None:
            return f"<pre>{html.escape(_UNFITTED)}</pre>"
        return self._model._repr_html_()

    fit = _remembered(fitting.fit)
    calibrate = _remembered(calibration.calibrate)  # type: ignore[arg-type]

    def backtest(
        self, observed: Hashable, forecast: Names | None, dims: Names | None = None, **options: Any
    ) -> xr.Dataset:
        """Call `xar_uq.backtest` on this Dataset."""
        return backtesting.backtest(self._ds, observed, forecast, dims, **options)

    def sigma(self, model: SigmaModel | None = None, *, errors: Errors = None) -> xr.DataArray:
        """Call `SigmaModel.sigma` on this Dataset, by default with the remembered model."""
        return self._chosen(model, "sigma(model)").sigma(self._ds, errors=errors)

    def predict(
        self,
        forecast: Hashable | xr.DataArray = None,
        model: SigmaModel | None = None,
        *,
        errors: Errors = None,
        observed: Errors = None,
    ) -> Forecast:
        """Call `SigmaModel.predict` on this Dataset."""
        return self._chosen(model, "predict(forecast, model)").predict(
            self._ds, forecast, errors=errors, observed=observed
        )

    def verify(
        self,
        errors: Errors = None,
        model: SigmaModel | None = None,
        dims: Names | None = None,
        by: Any = None,
        *,
        against: SigmaModel | xr.DataArray | None = None,
        thresholds: ArrayLike | None = None,
        below: ArrayLike | None = None,
        forecast: Hashable | xr.DataArray = None,
        weights: Hashable | xr.DataArray = None,
    ) -> xr.Dataset:
        """Call `SigmaModel.verify` on this Dataset."""
        return self._chosen(model, "verify(errors, model)").verify(
            self._ds,
            errors,
            dims,
            by,
            against=against,
            thresholds=thresholds,
            below=below,
            forecast=forecast,
            weights=weights,
        )

    def _chosen(self, model: object, call: str) -> SigmaModel:
        model = self._model if model is None else model
        if model is None:
            raise NotFittedError(
                "This Dataset object has no model: sel, copy, assign and the like return new "
                "objects, which do not remember one. Keep it, as in model = train.aruq.fit(...), "
                f"and pass it: ds.aruq.{call}."
            )
        if not isinstance(model, SigmaModel):
            raise ValueError(
                f"model must be what fit or load returned, not {type(model).__name__}: "
                f"ds.aruq.{call}."
            )
        return model
