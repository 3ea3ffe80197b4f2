"""The public face of a fitted model."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NoReturn, TypeVar, cast

import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._backends.contract import Backend
from xar_uq._base.checks import positive_number
from xar_uq._base.pickling import PublicName
from xar_uq._forecast import forecast as forecasts
from xar_uq._forecast import hindcast
from xar_uq._forecast.predictor import Predictor
from xar_uq._model import formulas, grid, settings, summary
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._storage import records
from xar_uq._storage.files import File
from xar_uq._values.lookup import Names, checked_dataset
from xar_uq._verification import importance
from xar_uq._verification.importance import Part
from xar_uq._verification.run import verify

Errors = Hashable | xr.DataArray
Method = TypeVar("Method", bound=Callable[..., Any])


def _arranging(method: Method) -> Method:
    """Bring a method's Dataset, and the arrays that come with it, to the shape of fitting."""

    @functools.wraps(method)
    def arranging(self: "SigmaModel", ds: xr.Dataset, *arguments: Any, **options: Any) -> Any:
        arranged = predictor_of(self).schema.arrangement_of(checked_dataset(ds))
        options = {name: arranged(value) for name, value in options.items()}
        return method(self, arranged(ds), *map(arranged, arguments), **options)

    return cast(Method, arranging)


class SigmaModel:
    """σ(x) as returned by `fit`, `calibrate` or `load`: immutable and picklable."""

    __slots__ = ("_predictor",)
    _predictor: Predictor

    def __init__(self, predictor: Predictor, /) -> None:
        object.__setattr__(self, "_predictor", predictor)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A SigmaModel is immutable; fit a new one instead.")

    def __reduce__(self) -> tuple[Any, ...]:
        return PublicName("SigmaModel"), (None,), records.pickled(self._predictor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_predictor", records.unpickled(state))

    def __repr__(self) -> str:
        return summary.as_text(self._predictor)

    def _repr_html_(self) -> str:
        return summary.as_html(self._predictor)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return tuple(described.name for described in self._predictor.schema.inputs)

    @property
    def options(self) -> Mapping[str, Any]:
        """Every option as it was used. Passed back as keywords, they repeat the fit."""
        return settings.options_of(self._predictor)

    @property
    def parameters(self) -> xr.Dataset:
        """The named parameters of a formula, per group; empty for other backends.

        They are the numbers that the backend keeps under ``"parameters"`` in its state.
        """
        return formulas.parameters(self._predictor)

    def parameter_interval(self, level: float = 0.9) -> tuple[xr.Dataset, xr.Dataset]:
        """Return the low and high ends of an interval for each of the `parameters`.

        It needs a fit with ``refits``. The ends are kept within any bounds on a parameter.

        Examples
        --------
        >>> import xar_uq
        >>> line = xar_uq.Parametric(lambda x, a, b: a + b * x, p0={"a": 1.0, "b": 0.0})
        >>> ds = xar_uq.datasets.G(2000)  # σ = 0.5 + x
        >>> model = ds.aruq.fit("error", inputs="x", backend=line, refits=20)
        >>> low, high = model.parameter_interval()
        >>> bool(low.b < 1 < high.b)
        True
        """
        _check_interval(self._predictor, "the parameters", level)
        return formulas.interval(self._predictor, level)

    @takes_pandas
    @_arranging
    def sigma(self, ds: Data, *, errors: Errors = None) -> xr.DataArray:
        """Return σ in the errors' units, lazy if ``ds`` is. ``errors`` are as in `predict`.

        It is NaN where an input is missing, unless the model was fitted with ``missing="learn"``.
        """
        return hindcast.value_at(self._predictor, "sigma", ds, errors)

    @takes_pandas
    @_arranging
    def sigma_interval(self, ds: Data, level: float = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of an interval for σ itself. It needs a fit with ``refits``.

        It shows how much σ owes to the chance of the training data, and holds only where
        `supported` does.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(200)
        >>> low, high = ds.aruq.fit("error", inputs="x", refits=20).sigma_interval(ds)
        >>> bool(((low < ds.true_sigma) & (ds.true_sigma < high)).mean() > 0.8)
        True
        """
        _check_interval(self._predictor, "σ", level)
        points = self._predictor.schema.bind(ds)
        return self._predictor.interval_around(self.sigma(ds), "sigma", points, level)

    @takes_pandas
    @_arranging
    def bias(self, ds: Data, *, errors: Errors = None) -> xr.DataArray:
        """Return the errors' learned centre; zeros unless fitted with ``bias=True``."""
        return hindcast.value_at(self._predictor, "centre", ds, errors)

    @takes_pandas
    @_arranging
    def bias_interval(self, ds: Data, level: float = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of an interval for the centre, as `sigma_interval` does.

        It needs a fit with ``bias=True`` and ``refits``, and one centre for all series.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(200)
        >>> model = xar_uq.fit(ds, ds.error + 2 * ds.x, inputs="x", bias=True, refits=20)
        >>> low, high = model.bias_interval(ds, 0.99)
        >>> bool(((low < 2 * ds.x) & (2 * ds.x < high)).mean() > 0.8)
        True
        """
        predictor = self._predictor
        _check_interval(predictor, "the centre", level)
        if not predictor.has_centre_refits:
            remedy = "Fit the model again with bias=True."
            if predictor.recipe.bias and predictor.recipe.local:
                remedy = "Refits do not cover each series' own centre: fit with local=False."
            raise ValueError(f"The model has no refits of its centre. {remedy}")
        return predictor.interval_around(self.bias(ds), "centre", predictor.schema.bind(ds), level)

    @takes_pandas
    @_arranging
    def supported(self, ds: Data) -> xr.DataArray:
        """Return whether there was training data near each point, minding holes in its range."""
        return self._predictor.supported(self._predictor.schema.bind(ds))

    def grid(self, /, **values: Any) -> xr.Dataset:
        """Return ``sigma``, ``bias`` and ``supported`` on an outer product of input values.

        After a fit with ``refits`` it also has ``sigma_low`` and ``sigma_high``, the ends of a 90 %
        interval, and with a centre ``bias_low`` and ``bias_high``. It uses no recent errors.

        Parameters
        ----------
        **values
            By input or group dimension. A 1-D sequence becomes a dimension, a scalar is held
            fixed, and a DataArray keeps its own dimensions. An omitted input takes its typical
            training value, which is recorded as a scalar coordinate. An input that is itself
            called ``sigma`` appears as ``sigma_input``.
        quantiles : float or sequence of float, optional
            Adds the variable ``quantiles``, in the observation's units, along ``quantile``. Give
            the deterministic forecast among the values, by its name. A model that knows no
            forecast gives the quantiles of the error.

        Examples
        --------
        >>> import xar_uq
        >>> model = xar_uq.datasets.G(500).aruq.fit("error", inputs="x")
        >>> model.grid(x=[0.5, 3.0]).supported.values
        array([ True, False])
        """
        return grid.evaluate(self._predictor, values)

    @takes_pandas
    def predict(
        self,
        ds: Data,
        forecast: Hashable | xr.DataArray = None,
        *,
        errors: Errors = None,
        observed: Errors = None,
    ) -> forecasts.Forecast:
        """Turn a deterministic forecast (a name, a DataArray or a number) into a `Forecast`.

        Parameters
        ----------
        forecast : str, xarray.DataArray or float, optional
            By default the one that the model knows by name.
        errors : str or xarray.DataArray, optional
            For a model fitted with ``delay``, makes a hindcast: each point also uses those of
            these errors that were known in time. No point ever uses a later one.
        observed : True, str or xarray.DataArray, optional
            The same, from observations. True stands for those that `calibrate` was given.
        """
        predictor = self._predictor
        arranged = predictor.schema.arrangement_of(checked_dataset(ds))
        ds, forecast, errors, observed = map(arranged, (ds, forecast, errors, observed))
        target = predictor.schema.target
        ds, forecast = target.with_forecast(ds, forecast)
        if forecast is None:
            raise ValueError(
                "Name the deterministic forecast, as in model.predict(ds, 'forecast')."
            )
        known = None
        if observed is not None and observed is not False:
            if errors is not None:
                raise ValueError("Give either errors= or observed=, not both.")
            known = target.errors_from_observations(ds, forecast, observed)
        elif errors is not None:
            known, _ = target.read_errors(ds, errors)
        return forecasts.predict(predictor, ds, forecast, known, arranged)

    @takes_pandas
    @_arranging
    def update(self, ds: Data, errors: Errors = None) -> "SigmaModel":
        """Return a model that has also taken in these errors. It needs a fit with ``delay``.

        Windows may overlap: a row that was taken in before is skipped, or replaced if it has been
        revised. A NaN is taken in by a later call, once it is known. The printed model says how far
        back both are still possible, and what became of these errors.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.plasmasphere(2000)  # hourly
        >>> model = ds.isel(time=slice(1500)).aruq.fit("error", inputs="L", delay="6h")
        >>> today, soon = ds.isel(time=slice(1500, 1524)), ds.isel(time=slice(1524, 1530))
        >>> model.update(today, "error").sigma(soon).sizes["time"]
        6
        """
        return SigmaModel(hindcast.updated(self._predictor, ds, errors))

    @takes_pandas
    @_arranging
    def verify(
        self,
        ds: Data,
        errors: Errors = None,
        dims: Names | None = None,
        by: Any = None,
        *,
        against: "SigmaModel | xr.DataArray | None" = None,
        thresholds: ArrayLike | None = None,
        below: ArrayLike | None = None,
        forecast: Hashable | xr.DataArray = None,
        weights: Hashable | xr.DataArray = None,
    ) -> xr.Dataset:
        """Score the model against errors, ideally ones that it was not fitted on.

        With ``delay``, that is the hindcast in which each point uses the errors known in time.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
        errors : str or xarray.DataArray
            Observed − forecast. After `calibrate` they need not be given.
        dims : str or sequence of str, optional
            The dimensions to reduce, by default all.
        by : str, xarray.DataArray, list or mapping, optional
            Score each distinct value apart, or each group of an xarray grouper, given as
            ``{"L": BinGrouper(bins=[2, 4, 6])}`` or as the result of ``ds.groupby``. Several
            give a dimension each.
        against : SigmaModel or xarray.DataArray, optional
            Adds ``gain``, the fall in CRPS from that to this model, with a paired interval.
            Another model is scored on its own errors, against the same observations. An array is
            a deterministic forecast, or an ensemble with one more dimension for its members.
        thresholds, below : sequence of float or xarray.DataArray, optional
            Add the events "above the threshold" and "at or below it", which are scored and judged.
            They need a forecast. A DataArray is matched to the points by label, and a dimension
            that they lack lists several.
        forecast : str, xarray.DataArray or float, optional
            The deterministic forecast, which with the errors gives the observed values. By
            default it is the one that was named in fitting.
        weights : str or xarray.DataArray, optional
            Non-negative weights for every mean, such as cell areas.

        Returns
        -------
        xarray.Dataset
            The report. ``report.verdict`` judges each cell, and ``report.attrs["summary"]`` says
            in words what was found.

        Raises
        ------
        RuntimeError
            If the Gaussian CRPS disagrees with properscoring's.
        """
        if not isinstance(against, SigmaModel | xr.DataArray | None):
            raise ValueError(
                "against must be a model (what fit or load returned, or calibrate), or a DataArray "
                f"of forecasts such as ds['ensemble'], not {type(against).__name__}."
            )
        rival = predictor_of(against) if isinstance(against, SigmaModel) else against
        return verify(
            self._predictor,
            ds,
            errors,
            dims,
            by,
            against=rival,
            thresholds=thresholds,
            below=below,
            forecast=forecast,
            weights=weights,
        )

    @takes_pandas
    @_arranging
    def importance(self, ds: Data, errors: Errors = None, *, of: Part = "sigma") -> xr.DataArray:
        """Rank the inputs by how much CRPS rises, as a fraction, when each one is shuffled.

        Inputs that are strongly correlated share their importance. At most 20,000 rows are used,
        and no recent errors. Each model of a blend is ranked too, by the rise when it is withheld.

        Parameters
        ----------
        of : {"sigma", "forecast"}
            What sees the shuffled input: σ alone, or the centre and shape as well.
        """
        return importance.rank(self._predictor, ds, errors, of)

    def save(self, path: File) -> None:
        """Write one NetCDF file, to a local path or a binary file object.

        An existing file is replaced only once the new one is whole, and keeps its permissions.
        A read-only one raises ``PermissionError``.
        """
        records.save(self._predictor, path, repr(self))


def _check_interval(predictor: Predictor, subject: str, level: float) -> None:
    if not predictor.recipe.refits:
        raise ValueError(
            f"An interval for {subject} needs a model that was fitted with refits=20 or so."
        )
    if not positive_number("level", level) < 1:
        raise ValueError(f"The level must lie between 0 and 1, as 0.9 does, not {level!r}.")


def predictor_of(model: SigmaModel) -> Predictor:
    """A model's contents, for the library's own use."""
    return model._predictor  # noqa: SLF001


def load(path: File, *, backend: Backend | None = None) -> SigmaModel:
    """Read a model written by `SigmaModel.save`. Nothing in the file is imported or run.

    Parameters
    ----------
    path : str, path or binary file object
    backend : Backend, optional
        The object that the model was fitted with, if it is not registered under a name.
    """
    return SigmaModel(records.load(path, backend))
