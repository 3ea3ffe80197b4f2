"""`SigmaModel`, the fitted model that users hold, and `load`, which reads one from a file.

The model describes an observation as y = f + m(x) + σ(x) z, where f is the deterministic forecast,
x the inputs, m the errors' centre, σ their spread, and z a draw from their standardised shape. All
that was learned is in a `Predictor`. The methods here check their arguments and delegate.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NoReturn, TypeVar, cast

import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._backends.contract import Backend
from xar_uq._base.checks import positive_number
from xar_uq._base.pickling import PublicName
from xar_uq._forecast import assembly, hindcast
from xar_uq._forecast.forecast import Forecast
from xar_uq._forecast.predictor import Predictor
from xar_uq._model import formulas, grid, settings, summary
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._storage import records
from xar_uq._storage.files import File
from xar_uq._values.lookup import Names, checked_dataset
from xar_uq._verification import importance
from xar_uq._verification.importance import ImportanceTarget
from xar_uq._verification.run import verify

Errors = Hashable | xr.DataArray  # a variable's name, an array, or None
Method = TypeVar("Method", bound=Callable[..., Any])


def _in_training_layout(method: Method) -> Method:
    """Decorate a method so that its Dataset and array arguments are laid out as in fitting.

    That gathers the members in a long table into a dimension, and gives one name to a dimension
    that the forecast and the observations call differently. Other arguments pass unchanged.
    """

    @functools.wraps(method)
    def wrapper(self: "SigmaModel", ds: xr.Dataset, *arguments: Any, **options: Any) -> Any:
        arrange = predictor_of(self).schema.arrangement_of(checked_dataset(ds))
        options = {name: arrange(value) for name, value in options.items()}
        return method(self, arrange(ds), *map(arrange, arguments), **options)

    return cast(Method, wrapper)


class SigmaModel:
    """A fitted model of a forecast's errors, as returned by `fit`, `calibrate` or `load`.

    It gives the errors' spread σ and their centre as functions of the inputs, and with `predict` a
    whole distribution at each point. It is immutable and picklable. Print it to see what the fit
    understood and found.

    Examples
    --------
    >>> import xar_uq
    >>> model = xar_uq.fit(xar_uq.datasets.G(500), "error", inputs="x", backend="spline")
    >>> model.inputs, model.options["shape"]
    (('x',), 'gaussian')
    """

    __slots__ = ("_predictor",)
    _predictor: Predictor

    def __init__(self, predictor: Predictor, /) -> None:
        object.__setattr__(self, "_predictor", predictor)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A SigmaModel is immutable; fit a new one instead.")

    def __reduce__(self) -> tuple[Any, ...]:
        return PublicName("SigmaModel"), (None,), records.pickle_state(self._predictor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_predictor", records.from_pickle_state(state))

    def __repr__(self) -> str:
        return summary.as_text(self._predictor)

    def _repr_html_(self) -> str:
        return summary.as_html(self._predictor)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return tuple(item.name for item in self._predictor.schema.inputs)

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

        Parameters
        ----------
        level : float
            The probability that the interval holds the true value, between 0 and 1.

        Returns
        -------
        low, high : xarray.Dataset
            Each has a variable for every parameter, per group.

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
        _require_refits_and_level(self._predictor, "the parameters", level)
        return formulas.interval(self._predictor, level)

    @takes_pandas
    @_in_training_layout
    def sigma(self, ds: Data, *, errors: Errors = None) -> xr.DataArray:
        """Return σ, the spread of the errors, at each point.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.
        errors : str or xarray.DataArray, optional
            Observed − forecast, for a model fitted with ``delay``. Each point then also uses the
            errors that were known in time, as in `predict`.

        Returns
        -------
        xarray.DataArray
            In the errors' units, or on the scale of any transform; lazy if ``ds`` is. It is NaN
            where an input is missing, unless the model was fitted with ``missing="learn"``.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(2000)  # σ = 0.5 + x
        >>> sigma = xar_uq.fit(ds, "error", inputs="x", backend="spline").sigma(ds)
        >>> bool(abs(sigma / ds.true_sigma - 1).mean() < 0.1)
        True
        """
        return hindcast.sigma_or_centre(self._predictor, "sigma", ds, errors)

    @takes_pandas
    @_in_training_layout
    def sigma_interval(self, ds: Data, level: float = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of an interval for σ itself. It needs a fit with ``refits``.

        It shows how much σ owes to the chance of the training data, and holds only where
        `supported` does.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.
        level : float
            The probability that the interval holds the true σ, between 0 and 1.

        Returns
        -------
        low, high : xarray.DataArray
            At each point, in the units of `sigma`.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(200)
        >>> low, high = ds.aruq.fit("error", inputs="x", refits=20).sigma_interval(ds)
        >>> bool(((low < ds.true_sigma) & (ds.true_sigma < high)).mean() > 0.8)
        True
        """
        _require_refits_and_level(self._predictor, "σ", level)
        points = self._predictor.schema.bind(ds)
        return self._predictor.interval_around(self.sigma(ds), "sigma", points, level)

    @takes_pandas
    @_in_training_layout
    def bias(self, ds: Data, *, errors: Errors = None) -> xr.DataArray:
        """Return the errors' learned centre: the amount to add to the deterministic forecast.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.
        errors : str or xarray.DataArray, optional
            Observed − forecast, for a model fitted with ``delay``. Each point then also uses the
            errors that were known in time, as in `predict`.

        Returns
        -------
        xarray.DataArray
            In the units of `sigma`. It is zero unless the model was fitted with ``bias=True``.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(2000)
        >>> model = xar_uq.fit(ds, ds.error + 3, inputs="x", bias=True, backend="spline")
        >>> round(float(model.bias(ds).mean()))
        3
        """
        return hindcast.sigma_or_centre(self._predictor, "centre", ds, errors)

    @takes_pandas
    @_in_training_layout
    def bias_interval(self, ds: Data, level: float = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of an interval for the centre, as `sigma_interval` does.

        It needs a fit with ``bias=True`` and ``refits``, and one centre for all series.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.
        level : float
            The probability that the interval holds the true centre, between 0 and 1.

        Returns
        -------
        low, high : xarray.DataArray
            At each point, in the units of `bias`.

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
        _require_refits_and_level(predictor, "the centre", level)
        if not predictor.has_centre_refits:
            remedy = "Fit the model again with bias=True."
            if predictor.recipe.bias and predictor.recipe.local:
                remedy = "Refits do not cover each series' own centre: fit with local=False."
            raise ValueError(f"The model has no refits of its centre. {remedy}")
        centre = self.bias(ds)
        points = predictor.schema.bind(ds)
        return predictor.interval_around(centre, "centre", points, level)

    @takes_pandas
    @_in_training_layout
    def supported(self, ds: Data) -> xr.DataArray:
        """Return whether there were training data near each point, minding holes in their range.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.

        Returns
        -------
        xarray.DataArray of bool
            Where it is False, the model's values are a guess.

        Examples
        --------
        >>> import xar_uq, xarray as xr
        >>> ds = xar_uq.datasets.G(500)  # x runs from 0 to 1
        >>> model = xar_uq.fit(ds, "error", inputs="x", backend="spline")
        >>> model.supported(xr.Dataset({"x": ("point", [0.5, 3.0])})).values
        array([ True, False])
        """
        points = self._predictor.schema.bind(ds)
        return self._predictor.supported(points)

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

        Returns
        -------
        xarray.Dataset
            With CF attributes, ready to be written to a file.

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
    ) -> Forecast:
        """Turn a deterministic forecast (a name, a DataArray or a number) into a `Forecast`.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.
        forecast : str, xarray.DataArray or float, optional
            The deterministic forecast; by default the variable that was named in fitting.
        errors : str or xarray.DataArray, optional
            Observed − forecast. For a model fitted with ``delay``, it makes a hindcast: each point
            also uses the errors that were known in time. No point ever uses a later one.
        observed : True, str or xarray.DataArray, optional
            Observations for a hindcast, in place of ``errors``. True stands for the variable that
            was named in `calibrate`.

        Returns
        -------
        Forecast
            The distribution of the observed value at each point.

        Examples
        --------
        >>> import xar_uq
        >>> model = xar_uq.fit(xar_uq.datasets.G(500), "error", inputs="x", backend="spline")
        >>> forecast = model.predict(xar_uq.datasets.G(20, seed=1), "forecast")
        >>> forecast.quantile([0.05, 0.5, 0.95]).shape
        (3, 20)
        """
        predictor = self._predictor
        target = predictor.schema.target
        arrange = predictor.schema.arrangement_of(checked_dataset(ds))
        ds, forecast, errors, observed = map(arrange, (ds, forecast, errors, observed))
        ds, forecast = target.with_forecast(ds, forecast)
        if forecast is None:
            raise ValueError(
                "Name the deterministic forecast, as in model.predict(ds, 'forecast')."
            )
        hindcast_errors = None
        if observed is not None and observed is not False:
            if errors is not None:
                raise ValueError("Give either errors= or observed=, not both.")
            hindcast_errors = target.errors_from_observations(ds, forecast, observed)
        elif errors is not None:
            hindcast_errors, _ = target.read_errors(ds, errors)
        return assembly.predict(predictor, ds, forecast, hindcast_errors, arrange)

    @takes_pandas
    @_in_training_layout
    def update(self, ds: Data, errors: Errors = None) -> "SigmaModel":
        """Return a model that has also taken in these errors. It needs a fit with ``delay``.

        Windows may overlap: a row that was taken in before is skipped, or replaced if it has been
        revised. A NaN is taken in by a later call, once it is known. The printed model says how far
        back both are still possible, and what became of these errors.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            The recent rows, with the model's inputs and its time variable.
        errors : str or xarray.DataArray, optional
            Observed − forecast at those rows. After `calibrate` they need not be given.

        Returns
        -------
        SigmaModel
            A new model, which differs only in its memory of recent errors. Nothing is refitted.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.plasmasphere(2000)  # hourly
        >>> model = ds.isel(time=slice(1500)).aruq.fit("error", inputs="L", delay="6h")
        >>> today, soon = ds.isel(time=slice(1500, 1524)), ds.isel(time=slice(1524, 1530))
        >>> model.update(today, "error").sigma(soon).sizes["time"]
        6
        """
        return SigmaModel(hindcast.updated_predictor(self._predictor, ds, errors))

    @takes_pandas
    @_in_training_layout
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
            Holds the model's inputs.
        errors : str or xarray.DataArray, optional
            Observed − forecast. After `calibrate` they need not be given.
        dims : str or sequence of str, optional
            The dimensions to reduce, by default all.
        by : str, xarray.DataArray, list or mapping, optional
            Score each distinct value apart, or each group of an xarray grouper, given as
            ``{"L": BinGrouper(bins=[2, 4, 6])}`` or as the result of ``ds.groupby``. Several
            give a dimension each.
        against : SigmaModel or xarray.DataArray, optional
            Adds ``gain``, the fall in CRPS from this rival to the model, with a paired interval.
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

        Examples
        --------
        >>> import xar_uq
        >>> model = xar_uq.fit(xar_uq.datasets.G(1000), "error", inputs="x", backend="spline")
        >>> report = model.verify(xar_uq.datasets.G(2000, seed=1), "error")
        >>> int(report["count"]), bool(report.skill > 0)  # the skill is over a constant σ
        (2000, True)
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
    @_in_training_layout
    def importance(
        self, ds: Data, errors: Errors = None, *, of: ImportanceTarget = "sigma"
    ) -> xr.DataArray:
        """Rank the inputs by how much CRPS rises, as a fraction, when each one is shuffled.

        Inputs that are strongly correlated share their importance. At most 20,000 rows are used,
        and no recent errors. Each model of a blend is ranked too, by the rise when it is withheld.

        Parameters
        ----------
        ds : xarray.Dataset or pandas.DataFrame
            Holds the model's inputs.
        errors : str or xarray.DataArray, optional
            Observed − forecast. After `calibrate` they need not be given.
        of : {"sigma", "forecast"}
            What sees the shuffled input: σ alone, or the centre and shape as well.

        Returns
        -------
        xarray.DataArray
            The permutation importance along ``input``, the greatest first.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(2000)
        >>> ds["noise"] = xar_uq.datasets.G(2000, seed=1).x
        >>> model = xar_uq.fit(ds, "error", inputs=["noise", "x"], backend="spline")
        >>> model.importance(ds, "error").input.values.tolist()
        ['x', 'noise']
        """
        return importance.rank_inputs(self._predictor, ds, errors, of)

    def save(self, path: File) -> None:
        """Write one NetCDF file, to a local path or a binary file object.

        An existing file is replaced only once the new one is whole, and keeps its permissions.
        A read-only one raises ``PermissionError``.

        Parameters
        ----------
        path : str, path or binary file object
            Where to write. `load` reads the file back.

        Examples
        --------
        >>> import io, xar_uq
        >>> model = xar_uq.fit(xar_uq.datasets.G(200), "error", inputs="x", backend="spline")
        >>> file = io.BytesIO()  # or a path, such as "model.nc"
        >>> model.save(file)
        >>> xar_uq.load(io.BytesIO(file.getvalue())).inputs
        ('x',)
        """
        records.save(self._predictor, path, repr(self))


def _require_refits_and_level(predictor: Predictor, subject: str, level: float) -> None:
    """Raise unless the model has refits and 0 < level < 1. ``subject`` is for the message."""
    if not predictor.recipe.refits:
        raise ValueError(
            f"An interval for {subject} needs a model that was fitted with refits=20 or so."
        )
    if not positive_number("level", level) < 1:
        raise ValueError(f"The level must lie between 0 and 1, as 0.9 does, not {level!r}.")


def predictor_of(model: SigmaModel) -> Predictor:
    """Return a model's contents, for the library's own use."""
    return model._predictor  # noqa: SLF001


def load(path: File, *, backend: Backend | None = None) -> SigmaModel:
    """Read a model written by `SigmaModel.save`. Nothing in the file is imported or run.

    Parameters
    ----------
    path : str, path or binary file object
        The saved model.
    backend : Backend, optional
        The object that the model was fitted with, if it is not registered under a name.

    Returns
    -------
    SigmaModel

    Examples
    --------
    >>> import pathlib, tempfile, xar_uq
    >>> ds = xar_uq.datasets.G(200)
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend="spline")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.nc")
    ...     model.save(path)
    ...     loaded = xar_uq.load(path)
    >>> loaded.sigma(ds).equals(model.sigma(ds))
    True
    """
    return SigmaModel(records.load(path, backend))
