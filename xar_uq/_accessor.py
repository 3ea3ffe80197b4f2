"""The xarray accessor ``ds.aruq``: the public functions and a model's methods, called on a Dataset.

The accessor computes nothing itself. It passes its Dataset on as the argument ``ds``, and remembers
the model that was last fitted through it.
"""

import html
import inspect
import re
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, TypeVar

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
Method = TypeVar("Method", bound=Callable[..., Any])

_UNFITTED = "<xar_uq accessor: not fitted; call ds.aruq.fit(errors, dims=...)>"
_REMEMBERS = "The Dataset remembers the model, for ``ds.aruq.sigma``, ``predict`` and ``verify``."
# The entry for ``ds`` in a NumPy-style list of parameters: its heading and its indented lines.
_DS_ENTRY = re.compile(r"^ds : .*\n(?: +.*\n)*", re.MULTILINE)


def _method_docstring(function: Callable[..., Any], remark: str) -> str | None:
    """Adapt a public function's docstring to the accessor's method of the same name.

    The parameter ``ds`` goes, the examples call the method, and ``remark`` follows the summary.
    """
    text = inspect.getdoc(function)
    if text is None:  # python -OO strips docstrings
        return None
    name = function.__name__
    text = _DS_ENTRY.sub("", text)
    text = text.replace(f"xar_uq.{name}(ds, ", f"ds.aruq.{name}(")
    summary, _, details = text.partition("\n\n")
    origin = f"This is `xar_uq.{name}`, with this Dataset as ``ds``.\n{remark}".strip()
    return f"{summary}\n\n{origin}\n\n{details}"


def _documented_as(function: Callable[..., Any], remark: str = "") -> Callable[[Method], Method]:
    """Make a decorator that gives a method the name, signature and docstring of ``function``.

    The function's first parameter, ``ds``, gives way to ``self``.
    """

    def decorate(method: Method) -> Method:
        signature = inspect.signature(function)
        self_parameter = inspect.signature(method).parameters["self"]
        _, *after_ds = signature.parameters.values()
        vars(method)["__signature__"] = signature.replace(parameters=[self_parameter, *after_ds])
        method.__name__ = function.__name__
        method.__qualname__ = f"Accessor.{function.__name__}"
        method.__doc__ = _method_docstring(function, remark)
        return method

    return decorate


def _fitting_method(
    function: Callable[Concatenate[Any, P], SigmaModel],
) -> "Callable[Concatenate[Accessor, P], SigmaModel]":
    """Make the method that calls `fit` or `calibrate` on the Dataset and remembers the model."""

    @_documented_as(function, _REMEMBERS)
    def method(self: "Accessor", /, *arguments: P.args, **options: P.kwargs) -> SigmaModel:
        self._model = function(self._ds, *arguments, **options)
        return self._model

    return method


class Accessor:
    """``ds.aruq``: fit a model on a Dataset, which then remembers the model.

    Only the very object remembers: ``sel``, ``copy``, ``assign`` and pickling all give a Dataset
    without a model. For other data, keep the model and pass it as ``model``.
    """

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

    fit = _fitting_method(fitting.fit)
    calibrate = _fitting_method(calibration.calibrate)  # type: ignore[arg-type]

    @_documented_as(backtesting.backtest)
    def backtest(
        self, observed: Hashable, forecast: Names | None, dims: Names | None = None, **options: Any
    ) -> xr.Dataset:
        return backtesting.backtest(self._ds, observed, forecast, dims, **options)

    def sigma(self, model: SigmaModel | None = None, *, errors: Errors = None) -> xr.DataArray:
        """Return σ, the spread of the errors, at this Dataset's points, as `SigmaModel.sigma` does.

        Parameters
        ----------
        model : SigmaModel, optional
            By default the model that was last fitted through this Dataset's accessor.
        errors : str or xarray.DataArray, optional
            Observed − forecast, for a model fitted with ``delay``. Each point then also uses the
            errors that were known in time.

        Returns
        -------
        xarray.DataArray
            In the errors' units, and lazy if the Dataset is.

        Raises
        ------
        NotFittedError
            If no model is passed and the Dataset remembers none.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> model = ds.aruq.fit("error", inputs="x", backend="spline")
        >>> ds.aruq.sigma().shape
        (500,)
        >>> xar_uq.datasets.G(20, seed=1).aruq.sigma(model).shape  # other data need the model
        (20,)
        """
        model = self._model_to_use(model, "sigma(model)")
        return model.sigma(self._ds, errors=errors)

    def predict(
        self,
        forecast: Hashable | xr.DataArray = None,
        model: SigmaModel | None = None,
        *,
        errors: Errors = None,
        observed: Errors = None,
    ) -> Forecast:
        """Return the forecast distribution at this Dataset's points, as `SigmaModel.predict` does.

        Parameters
        ----------
        forecast : str, xarray.DataArray or float, optional
            The deterministic forecast; by default the variable that was named in fitting.
        model : SigmaModel, optional
            By default the model that was last fitted through this Dataset's accessor.
        errors : str or xarray.DataArray, optional
            Observed − forecast. For a model fitted with ``delay``, it makes a hindcast: each point
            also uses the errors that were known in time.
        observed : True, str or xarray.DataArray, optional
            Observations for a hindcast, in place of ``errors``. True stands for the variable that
            was named in `calibrate`.

        Returns
        -------
        Forecast

        Raises
        ------
        NotFittedError
            If no model is passed and the Dataset remembers none.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> model = ds.aruq.fit("error", inputs="x", backend="spline")
        >>> ds.aruq.predict("forecast").quantile([0.05, 0.95]).shape
        (2, 500)
        """
        model = self._model_to_use(model, "predict(forecast, model)")
        return model.predict(self._ds, forecast, errors=errors, observed=observed)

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
        """Score a model against this Dataset's errors, as `SigmaModel.verify` does.

        Parameters
        ----------
        errors : str or xarray.DataArray, optional
            Observed − forecast. After `calibrate` they need not be given.
        model : SigmaModel, optional
            By default the model that was last fitted through this Dataset's accessor. Scores on
            the training data flatter a model, so prefer to pass one that was fitted on other data.
        dims : str or sequence of str, optional
            The dimensions to reduce, by default all.
        by : str, xarray.DataArray, list or mapping, optional
            Score each distinct value apart, or each group of an xarray grouper.
        against : SigmaModel or xarray.DataArray, optional
            Another model, a deterministic forecast or an ensemble. Adds ``gain``, the fall in CRPS
            from that rival to this model.
        thresholds, below : sequence of float or xarray.DataArray, optional
            Add the events "above the threshold" and "at or below it". They need a forecast.
        forecast : str, xarray.DataArray or float, optional
            The deterministic forecast; by default the variable that was named in fitting.
        weights : str or xarray.DataArray, optional
            Non-negative weights for every mean, such as cell areas.

        Returns
        -------
        xarray.Dataset
            The report. ``report.attrs["summary"]`` says in words what was found.

        Raises
        ------
        NotFittedError
            If no model is passed and the Dataset remembers none.

        Examples
        --------
        >>> import xar_uq
        >>> model = xar_uq.datasets.G(1000).aruq.fit("error", inputs="x", backend="spline")
        >>> report = xar_uq.datasets.G(2000, seed=1).aruq.verify("error", model)
        >>> int(report["count"]), bool(report.skill > 0)
        (2000, True)
        """
        model = self._model_to_use(model, "verify(errors, model)")
        return model.verify(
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

    def _model_to_use(self, model: object, call: str) -> SigmaModel:
        """Return the model that was passed, or else the remembered one.

        ``call`` is how the calling method is written with a model, for the error messages.
        """
        if model is None:
            model = self._model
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
