"""``ds.aruq``."""

import html
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._backends.contract import Backend
from xar_uq._base.errors import NotFittedError
from xar_uq._forecast.forecast import Forecast
from xar_uq._model import fit as fitting
from xar_uq._model.model import Errors, SigmaModel
from xar_uq._samples.labels.matching import Names

_UNFITTED = "<xar_uq accessor: not fitted; call ds.aruq.fit(errors, dims=...)>"


@xr.register_dataset_accessor("aruq")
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

    def fit(
        self,
        errors: Hashable | xr.DataArray,
        dims: Names | None = None,
        *,
        inputs: Names | None = None,
        periodic: Mapping[str, float | None] | None = None,
        weights: Hashable | xr.DataArray | None = None,
        backend: str | Backend = "auto",
        bias: bool = False,
        shape: fitting.Shape = "gaussian",
        beta: float | None = None,
        seed: int = 0,
        max_rows: int = fitting.MAX_ROWS,
        time: Hashable = None,
        delay: fitting.Delay = None,
        series: Names | None = None,
        missing: fitting.Missing = "drop",
        forecast: Hashable = None,
        bounds: fitting.Limits = None,
        step: fitting.Step = "auto",
        joint: bool = False,
        refits: int | None = None,
    ) -> SigmaModel:
        """Call `xar_uq.fit` on this Dataset, and remember the model."""
        self._model = fitting.fit(
            self._ds,
            errors,
            dims,
            inputs=inputs,
            periodic=periodic,
            weights=weights,
            backend=backend,
            bias=bias,
            shape=shape,
            beta=beta,
            seed=seed,
            max_rows=max_rows,
            time=time,
            delay=delay,
            series=series,
            missing=missing,
            forecast=forecast,
            bounds=bounds,
            step=step,
            joint=joint,
            refits=refits,
        )
        return self._model

    def sigma(self, model: SigmaModel | None = None, *, errors: Errors = None) -> xr.DataArray:
        """Call `SigmaModel.sigma` on this Dataset, by default with the remembered model."""
        return self._chosen(model, "sigma(model)").sigma(self._ds, errors=errors)

    def predict(
        self,
        forecast: Hashable | xr.DataArray,
        model: SigmaModel | None = None,
        *,
        errors: Errors = None,
    ) -> Forecast:
        """Call `SigmaModel.predict` on this Dataset."""
        return self._chosen(model, "predict(forecast, model)").predict(
            self._ds, forecast, errors=errors
        )

    def verify(
        self,
        errors: Hashable | xr.DataArray,
        model: SigmaModel | None = None,
        dims: Names | None = None,
        by: Any = None,
        *,
        against: SigmaModel | None = None,
        thresholds: ArrayLike | None = None,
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
