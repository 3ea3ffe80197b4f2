"""Describe the quantity that a model forecasts, and read its forecasts and observations.

Every model has one `Target`. In fitting and in forecasting, it turns the user's variables into
numbers on the *model's scale*, which is the observations' own unless there is a transform g, such
as a root or a logarithm:

    error = g(observed) − g(forecast)

For an ensemble, g(forecast) is the mean of the transformed members. For a direction, the error is
wrapped to within half a turn.

A model from `calibrate` knows the observations' variable. It works out errors itself, and takes the
forecast as an input. A model from `fit` is passed its errors. Only `Target` tells the two apart.
"""

import datetime
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import (
    check_forecast_units,
    convert_pint_units,
    match_to_data_and_errors,
    names_in_dataset,
    numeric_argument,
)
from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._maths import members as statistics
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE, Bounds
from xar_uq._maths.distributions.directions import Circle, wrapped
from xar_uq._maths.distributions.levels import Levels
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._roles.arranging import Arrangement, member_columns_in_new_data
from xar_uq._roles.ensembles import described_ensemble_role, members_in_new_data
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._target.ensemble import Ensemble, Statistic, collapse_copies, without_members
from xar_uq._target.possible import PossibleValues
from xar_uq._values.census import warn_of_low_fill
from xar_uq._values.durations import dates_at
from xar_uq._values.kinds import are_hours, check_units, value_units
from xar_uq._values.lookup import named_result
from xar_uq._values.pointwise import apply_pointwise, cleaned_with_warnings
from xar_uq._values.unwrapping import plain_array, with_variable

# The types of a single value that may be passed as a forecast.
_SCALARS = numbers.Real, np.datetime64, np.timedelta64, datetime.datetime, datetime.timedelta


@dataclass(frozen=True)
class Target:
    """What a model forecasts, and how to read that quantity from a Dataset ``ds``.

    Attributes
    ----------
    observed
        The observations' variable, or None for a model from `fit`.
    forecast
        The deterministic forecast's or the ensemble's variable, if it is known.
    units
        Those of the observations.
    possible
        The observations' bounds, and the numbers that stand for "missing" among them.
    transform
        The map from the observations' units to the model's scale, if there is one.
    levels
        The values that observations can take, if they come in steps.
    circle
        The period and where it starts, if the observations are directions.
    is_dated
        Whether the observations are dates, which count as hours since 1970.
    ensemble
        What training showed of the members, if the forecast is an ensemble.
    point_dims
        The errors' dimensions in fitting.
    aliases
        The observations' name for each dimension that the forecast calls something else.
    keys
        The columns that the rows of one ensemble shared, if training was on a long table.
    is_blend
        Whether the forecast is a weighted sum of competing models, as in a subclass.
    """

    observed: Hashable = None
    forecast: Hashable = None
    units: str | None = None
    possible: PossibleValues = field(default_factory=PossibleValues)
    transform: Transform | None = None
    levels: Levels | None = None
    circle: Circle | None = None
    is_dated: bool = False
    ensemble: Ensemble | None = None
    point_dims: Sequence[Hashable] = ()
    aliases: Mapping[Hashable, Hashable] = field(default_factory=dict)
    keys: Sequence[Hashable] = ()

    is_blend: ClassVar[bool] = False

    def plain(self) -> "Target":
        """Copy this target as a plain `Target`, without what a subclass adds."""
        return Target(**{item.name: getattr(self, item.name) for item in fields(Target)})

    # The model's scale

    @property
    def scaled_units(self) -> str | None:
        """The units on the model's scale, such as "sqrt(mm)", or "logit(cover)" by name."""
        if self.transform is None:
            return self.units
        shows_units = self.units not in (None, "1") and not self.transform.needs_both_bounds
        argument = self.units if shows_units else self.observed
        return f"{self.transform.name}({argument})"

    @property
    def scale_suffix(self) -> str:
        """Words that name any transform, to end the ``long_name`` of σ or the centre."""
        return f", on the {self.transform.name} scale" if self.transform else ""

    @property
    def censoring(self) -> Bounds | None:
        """The bounds that are point masses, on the model's scale; None if there are none."""
        bounds = self.transform.censored if self.transform else self.possible.reached
        return self._bounds_on_model_scale(bounds)

    @property
    def truncation(self) -> Bounds | None:
        """The bounds that no observation reaches, on the model's scale; None if there are none."""
        low, high = self.possible.unreached
        if self.transform and not math.isfinite(self.transform.censored.low):
            low = max(low, self.transform.domain.low)
        return self._bounds_on_model_scale(Bounds(low, high))

    @property
    def has_reached_bounds(self) -> bool:
        """Whether observations lie on a bound, and that bound is finite on the model's scale."""
        return self.possible.reached != Bounds() and self.censoring is not None

    @property
    def period(self) -> float | None:
        """A full turn in the observations' units, if they are directions."""
        return self.circle.period if self.circle else None

    def in_user_units(self, name: str, values: Any) -> Any:
        """Convert values of the input ``name`` to the user's units, if it is the forecast."""
        if self.transform and name == self.forecast:
            return self.transform.backward(np.asarray(values))[()]
        return values

    # The forecast

    @property
    def forecast_variables(self) -> list[Hashable]:
        """The user's variables that the deterministic forecast comes from."""
        return [self.forecast]

    @property
    def fitted_member_dims(self) -> list[Hashable]:
        """The dimensions that held members in fitting, as ``members=`` takes them."""
        return list(self.ensemble.dims) if self.ensemble else []

    @property
    def forecast_is_input(self) -> bool:
        """Whether σ and the centre may depend on the forecast's value. A date is no such input."""
        return not self.is_dated

    def arrangement_of(self, ds: xr.Dataset, keys: Sequence[Hashable]) -> Arrangement:
        """Plan how to rename and reshape new data to the layout that they had in fitting.

        ``keys`` name the time and the series, by which a long table's rows form ensembles.
        """
        long_table = None
        if self.ensemble and self.forecast in ds.variables:
            keys = [*keys, *self.keys]
            long_table = member_columns_in_new_data(ds, self.forecast, self.ensemble.dims, keys)
        return Arrangement(self.forecast, self.aliases, long_table)

    def with_forecast(self, ds: xr.Dataset, forecast: object) -> tuple[xr.Dataset, object]:
        """Settle which deterministic forecast a call is to use.

        Parameters
        ----------
        ds
            The user's data.
        forecast
            The user's argument: a name, an array, a number, or None for the model's own variable.

        Returns
        -------
        ds
            For a model from `calibrate`, with any other forecast put under the model's own name,
            since the forecast is an input too.
        forecast
            What to pass to `forecast_values`, or None if no forecast is known.
        """
        if forecast is None:
            return ds, self.forecast
        if self.observed is None:
            return ds, forecast
        names = names_in_dataset(ds, forecast) if isinstance(forecast, xr.DataArray) else [forecast]
        if not any(isinstance(name, str) and name == self.forecast for name in names):
            ds = ds.assign({self.forecast: self._forecast_array(ds, forecast)})
        return ds, self.forecast

    def forecast_values(
        self, ds: xr.Dataset, forecast: object, errors: xr.DataArray | None = None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Read the deterministic forecast that `with_forecast` settled on.

        A forecast that is passed to a model from `fit` is matched by label to any ``errors``. A
        model from `calibrate` ignores ``forecast``, and reads its own variable.

        Returns
        -------
        original
            The forecast in its own type, such as dates. For a model from `calibrate` it is on the
            model's scale.
        numbers
            The forecast as floats on the model's scale.
        """
        if self.observed is not None:
            centre = self.deterministic_forecast(ds)
            original = (
                apply_pointwise(dates_at, centre, dtype="M8[us]") if self.is_dated else centre
            )
            return original, centre
        original = self._forecast_array(ds, forecast)
        if errors is not None:
            original = match_to_data_and_errors(original, ds, errors, "the forecast")
        check_forecast_units(original, self.units)
        return original, cleaned_with_warnings(original, "forecast")

    def deterministic_forecast(self, ds: xr.Dataset, *, scaled: bool = True) -> xr.DataArray:
        """The deterministic forecast, or the members' mean, without any learned correction.

        It is on the model's scale if ``scaled``, and otherwise in the observations' units.
        """
        values = self.read_values(ds, self.forecast, "forecast")
        if scaled:
            values = self._to_model_scale(values)
        member_dims = self.member_dims(ds) if self.ensemble else {}
        if self.ensemble and member_dims:
            bounds = self.censoring if scaled else self.possible.reached
            values = self.ensemble.reduce(statistics.mean, values, member_dims, bounds, self.period)
        units = self.scaled_units if scaled else self.units
        return named_result(values, str(self.forecast), "forecast", units)

    def member_dims(self, ds: xr.Dataset) -> dict[Hashable, Role]:
        """Find the dimensions that hold members or percentiles in ``ds``, with the role of each."""
        if self.ensemble is None or self.forecast not in ds.variables:
            return {}
        dims = members_in_new_data(ds, ds[self.forecast], self.ensemble.dims, self.point_dims)
        # A grid of input values states the ensemble's statistics itself, so its new dimensions
        # are no members.
        is_grid = any(name in ds.variables for name in self.summary_names)
        if is_grid:
            return {dim: role for dim, role in dims.items() if dim in self.ensemble.dims}
        return dict(dims)

    @property
    def summary_names(self) -> list[str]:
        """The names of the inputs that an ensemble gives beside its mean, such as its spread."""
        return list(self._ensemble_statistics)

    @property
    def summary_roles(self) -> dict[Hashable, RoleFinding]:
        """The role of each input that `summary_names` names, which is that of a plain number."""
        return dict.fromkeys(
            self.summary_names, RoleFinding(Role.NUMBER, "the members' statistics")
        )

    def with_inputs(self, ds: xr.Dataset, inputs: Sequence[Hashable] | None) -> xr.Dataset:
        """Add the `derived_inputs` to a Dataset, and remove its members' dimensions.

        ``inputs`` are the variables that the model needs, or None if they are not yet chosen. A
        model from `fit` derives no inputs, and gets the Dataset back as it is.
        """
        if self.observed is None:
            return ds
        derived = self.derived_inputs(ds)
        others = ds.drop_vars(list(derived), errors="ignore")
        return without_members(others, self.member_dims(ds), inputs).assign(derived)

    def derived_inputs(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Compute, by name, the forecast and an ensemble's statistics on the model's scale.

        A Dataset without members may state a statistic itself, which is then left out.
        """
        forecast = self.read_values(ds, self.forecast, "forecast")
        member_dims = self.member_dims(ds)
        self._warn_of_forecast(ds, forecast, member_dims)
        derived = {self.forecast: self.deterministic_forecast(ds).variable.to_base_variable()}
        for name, statistic in self._ensemble_statistics.items():
            if self.ensemble and (member_dims or name not in ds.variables):
                members = self._to_model_scale(forecast)
                derived[name] = self.ensemble.reduce(
                    statistic, members, member_dims, self.censoring, self.period
                ).variable
        return derived

    def share_at_bound(self, ds: xr.Dataset) -> xr.DataArray:
        """The share of the members at the low bound, less the share at the high one.

        A deterministic forecast counts as an ensemble of one.
        """
        share = partial(statistics.net_share_at_bounds, self.censoring or Bounds())
        members = self._to_model_scale(self.read_values(ds, self.forecast, "forecast"))
        ensemble = self.ensemble or Ensemble({})
        return ensemble.reduce(share, members, self.member_dims(ds), self.censoring, None)

    def excess_variance(self, ds: xr.Dataset) -> xr.Variable:
        """The share that a blend's missing models add to its error variance; zero for no blend."""
        return xr.Variable((), 0.0)

    # Observations and errors

    def read_values(self, ds: xr.Dataset, source: object, role: str) -> xr.DataArray:
        """Read a variable's name or an array as floats in the observations' units.

        Missing values become NaN. ``role`` names the thing in messages, such as "forecast".
        """
        array = numeric_argument(ds, source, role, self._time_kinds)
        array = convert_pint_units(array, self.units)
        units = value_units(array.variable)
        check_units(f"The {role}", units, self.units, "as the observations' units")
        return named_result(
            cleaned_with_warnings(array, role), str(array.name or role), role, self.units
        )

    def observations(self, ds: xr.Dataset, source: object = None) -> xr.DataArray:
        """Read and screen observations: a name, an array, or by default the model's variable."""
        values = self.read_values(ds, self.observed if source is None else source, "observations")
        return self.screened(collapse_copies(values, self.member_dims(ds)))

    def screened(self, observations: xr.DataArray) -> xr.DataArray:
        """Mask fill values and impossible observations, and clip the rest to the bounds."""
        screen = partial(self.possible.screen, observations.name, self.transform)
        checked = apply_pointwise(screen, observations)
        return checked.rename(observations.name).assign_attrs(observations.attrs)

    def errors_of(self, ds: xr.Dataset, observations: xr.DataArray) -> xr.DataArray:
        """Take observed − forecast on the model's scale, from observations in their own units."""
        centre = match_to_labels(self.deterministic_forecast(ds), observations, "the forecast")
        scaled_observations = self._to_model_scale(observations)
        errors = apply_pointwise(partial(_difference, self.period), scaled_observations, centre)
        return named_result(
            errors, f"{self.observed} − {self.forecast}", "error", self.scaled_units
        )

    def read_errors(self, ds: xr.Dataset, errors: object) -> tuple[object, xr.DataArray | None]:
        """Interpret a user's ``errors`` argument: a name or an array, in the observations' units.

        For a model from `calibrate`, it may also be None or the observations' name.

        Returns
        -------
        errors
            On the model's scale. For a model from `fit`, this is the argument as it came.
        observations
            In their own units, or None for a model from `fit`.
        """
        if self.observed is None:
            if errors is None:
                raise ValueError(
                    "A model from fit needs the errors, observed − forecast, by name or as an "
                    "array."
                )
            return errors, None
        if errors is None or (isinstance(errors, str) and errors == self.observed):
            observations = self.observations(ds)
        else:
            observations = self._observations_from_errors(ds, errors)
        return self.errors_of(ds, observations), observations

    def errors_from_observations(
        self, ds: xr.Dataset, forecast: object, observed: object
    ) -> object:
        """Turn a user's ``observed`` argument into errors on the model's scale.

        ``observed`` is a name, an array, or True for the model's own variable. ``forecast`` comes
        from `with_forecast`, and only a model from `fit` needs it.
        """
        if self.observed is not None:
            source = None if observed is True else observed
            return self.errors_of(ds, self.observations(ds, source))
        if observed is True:
            raise ValueError(
                "A model from fit does not know the observations. Name them in observed=."
            )
        array = numeric_argument(ds, observed, "observations", self._time_kinds)
        observations = cleaned_with_warnings(array, "observations")
        _, forecast_numbers = self.forecast_values(ds, forecast)
        return wrapped(observations - forecast_numbers, self.period)  # type: ignore[arg-type]

    def _observations_from_errors(self, ds: xr.Dataset, errors: object) -> xr.DataArray:
        """Add the forecast to errors that are in the observations' units, and screen the sum."""
        array = numeric_argument(ds, errors, "errors", self._time_kinds)
        array = convert_pint_units(array, self.units, is_difference=True)
        # Errors may have inherited attributes, such as a valid range, that are not about them.
        without_attributes = with_variable(array, xr.Variable(array.dims, array.data))
        clean_errors = cleaned_with_warnings(without_attributes, "errors")
        total = apply_pointwise(
            _add_errors, clean_errors, self.deterministic_forecast(ds, scaled=False)
        )
        return self.screened(named_result(total, str(self.observed), "observations", self.units))

    @property
    def _ensemble_statistics(self) -> dict[str, Statistic]:
        """The inputs that an ensemble gives beside its mean, each with its function."""
        bounds = self.censoring if self.has_reached_bounds else None
        return self.ensemble.input_statistics(self.forecast, bounds) if self.ensemble else {}

    @property
    def _time_kinds(self) -> list[str]:
        """The kinds of value that are accepted beside numbers, if the quantity is in hours."""
        return ["duration", "time"] if are_hours(self.units) else []

    def _forecast_array(self, ds: xr.Dataset, forecast: object) -> xr.DataArray:
        """Make an array of a ``forecast`` argument: a name, an array or a single value."""
        is_pint_quantity = hasattr(forecast, "magnitude")
        if is_pint_quantity or isinstance(forecast, _SCALARS):
            forecast = plain_array(forecast, "forecast")
        return numeric_argument(ds, forecast, "forecast", self._time_kinds)

    def _to_model_scale(self, values: xr.DataArray) -> xr.DataArray:
        """Apply any transform to values that are in the observations' units."""
        if self.transform is None:
            return values
        scaled = apply_pointwise(self.transform.forward, values)
        return named_result(scaled, str(values.name), values.attrs["long_name"], self.scaled_units)

    def _bounds_on_model_scale(self, bounds: Bounds) -> Bounds | None:
        """Apply any transform to bounds, and return None if both are then infinite."""
        scaled = self.transform.of_bounds(bounds) if self.transform else bounds
        return scaled if any(map(math.isfinite, scaled)) else None

    def _warn_of_forecast(
        self, ds: xr.Dataset, forecast: xr.DataArray, member_dims: Mapping[Hashable, Role]
    ) -> None:
        """Warn of a fill value in the forecast, and of members where training had a single run."""
        # A mean over members, or a transform, would hide a fill from every later check.
        if (self.ensemble or self.transform) and not forecast.chunks:
            warn_of_low_fill(str(self.forecast), forecast.values)
        if self.ensemble:
            self.ensemble.warn_if_members_differ(forecast, member_dims)
            return
        if forecast.ndim <= 1:
            return
        for dim in forecast.dims:
            if dim not in self.point_dims and described_ensemble_role(ds, dim):
                warn(
                    f"The model was fitted on a single run, so each label of {dim!r} is taken for "
                    "a forecast of its own. Calibrate on members to get one forecast from them."
                )


def _difference(period: float | None, observed: Array, forecast: Array) -> Array:
    """Subtract (point,) arrays; with a ``period``, wrap the result to within half of it."""
    return wrapped(observed - forecast, period)


def _add_errors(errors: Array, forecast: Array) -> Array:
    """Recover (point,) observations, with exactly zero where the two cancel but for rounding."""
    total = errors + forecast
    return np.where(np.abs(total) <= FLOAT32_TOLERANCE * np.abs(forecast), 0.0, total)
