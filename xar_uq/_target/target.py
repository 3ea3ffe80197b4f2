"""The one description of what a model forecasts, and how its data are read on the model's scale."""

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
    companion,
    in_units,
    names_of,
    numeric_argument,
)
from xar_uq._arguments.matching import matched
from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._maths import members as statistics
from xar_uq._maths.distributions.bounds import ROUNDING, Bounds
from xar_uq._maths.distributions.directions import Circle, wrapped
from xar_uq._maths.distributions.levels import Levels
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._roles.arranging import Arrangement, member_columns_in_new_data
from xar_uq._roles.ensembles import by_description, members_in_new_data
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._target.ensemble import Ensemble, Statistic, one_copy, without_members
from xar_uq._target.possible import PossibleValues
from xar_uq._values.census import warn_of_low_fill
from xar_uq._values.durations import dates_at
from xar_uq._values.kinds import are_hours, check_units, value_units
from xar_uq._values.lookup import labelled
from xar_uq._values.pointwise import apply, cleaned_aloud
from xar_uq._values.unwrapping import plain_array, with_variable

_SCALARS = numbers.Real, np.datetime64, np.timedelta64, datetime.datetime, datetime.timedelta


@dataclass(frozen=True)
class Target:
    """What is forecast.

    If the observations' variable is known, errors are taken from it and the forecast is an input.
    Otherwise the caller passes the errors. Only this class tells those two cases apart.
    """

    observed: Hashable = None
    forecast: Hashable = None
    units: str | None = None
    possible: PossibleValues = field(default_factory=PossibleValues)
    transform: Transform | None = None
    levels: Levels | None = None  # if the observations come in steps
    turn: Circle | None = None  # if they are directions
    is_dated: bool = False  # if they are dates, which count as hours since 1970
    ensemble: Ensemble | None = None
    point_dims: Sequence[Hashable] = ()  # those of the errors in fitting
    aliases: Mapping[Hashable, Hashable] = field(default_factory=dict)  # see `find_aliases`
    keys: Sequence[Hashable] = ()  # what the rows of one ensemble shared in a long table

    is_blend: ClassVar[bool] = False

    def plain(self) -> "Target":
        """The same without what a subclass adds."""
        return Target(**{own.name: getattr(self, own.name) for own in fields(Target)})

    # The model's scale

    @property
    def scaled_units(self) -> str | None:
        if self.transform is None:
            return self.units
        is_stated = self.units not in (None, "1") and not self.transform.needs_both_bounds
        return f"{self.transform.name}({self.units if is_stated else self.observed})"

    @property
    def on_scale(self) -> str:
        """The end of a long name for σ or the centre."""
        return f", on the {self.transform.name} scale" if self.transform else ""

    @property
    def censoring(self) -> Bounds | None:
        """The bounds that have a probability of their own, on the model's scale."""
        return self._scaled_bounds(
            self.transform.censored if self.transform else self.possible.reached
        )

    @property
    def truncation(self) -> Bounds | None:
        """Those that have none."""
        low, high = self.possible.unreached
        if self.transform and not math.isfinite(self.transform.censored.low):
            low = max(low, self.transform.domain.low)
        return self._scaled_bounds(Bounds(low, high))

    @property
    def period(self) -> float | None:
        return self.turn.period if self.turn else None

    def as_given(self, name: str, values: Any) -> Any:
        """An input's values in the user's units."""
        if self.transform and name == self.forecast:
            return self.transform.backward(np.asarray(values))[()]
        return values

    # The forecast

    @property
    def forecast_variables(self) -> list[Hashable]:
        """The user's variables that the deterministic forecast comes from."""
        return [self.forecast]

    @property
    def stated_members(self) -> list[Hashable]:
        """The dimensions that held members in fitting, as ``members=`` takes them."""
        return list(self.ensemble.dims) if self.ensemble else []

    @property
    def forecast_is_input(self) -> bool:
        return not self.is_dated

    def arrangement_of(self, ds: xr.Dataset, keys: Sequence[Hashable]) -> Arrangement:
        """How to bring new data to the shape of fitting. ``keys`` name the times and series."""
        table = None
        if self.ensemble and self.forecast in ds.variables:
            keys = [*keys, *self.keys]
            table = member_columns_in_new_data(ds, self.forecast, self.ensemble.dims, keys)
        return Arrangement(self.forecast, self.aliases, table)

    def with_forecast(self, ds: xr.Dataset, forecast: object) -> tuple[xr.Dataset, object]:
        """The Dataset and a ``forecast`` argument to read from it, which is None if none is known.

        Where the forecast is an input, the one that is passed takes its place in the Dataset.
        """
        if forecast is None or self.observed is None:
            return ds, self.forecast if forecast is None else forecast
        names = names_of(ds, forecast) if isinstance(forecast, xr.DataArray) else [forecast]
        if not any(isinstance(name, str) and name == self.forecast for name in names):
            array = numeric_argument(ds, _arrayed(forecast), "forecast", self._other_kinds)
            ds = ds.assign({self.forecast: array})
        return ds, self.forecast

    def forecast_values(
        self, ds: xr.Dataset, forecast: object, errors: xr.DataArray | None = None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """What `with_forecast` returned: as it was given, and as numbers on the model's scale."""
        if self.observed is not None:
            centre = self.centre(ds)
            return apply(dates_at, centre, dtype="M8[us]") if self.is_dated else centre, centre
        given = numeric_argument(ds, _arrayed(forecast), "forecast", self._other_kinds)
        if errors is not None:
            given = companion(given, ds, errors, "the forecast")
        check_forecast_units(given, self.units)
        return given, cleaned_aloud(given, "forecast")

    def centre(self, ds: xr.Dataset, *, scaled: bool = True) -> xr.DataArray:
        """The deterministic forecast, or the members' mean."""
        values = self.values(ds, self.forecast, "forecast")
        values = self._scaled(values) if scaled else values
        if self.ensemble and (dims := self.member_dims(ds)):
            bounds = self.censoring if scaled else self.possible.reached
            values = self.ensemble.summarised(statistics.mean, values, dims, bounds, self.period)
        units = self.scaled_units if scaled else self.units
        return labelled(values, str(self.forecast), "forecast", units)

    def member_dims(self, ds: xr.Dataset) -> dict[Hashable, Role]:
        if self.ensemble is None or self.forecast not in ds.variables:
            return {}
        is_grid = any(name in ds.variables for name in self.summaries)  # which states those itself
        dims = members_in_new_data(ds, ds[self.forecast], self.ensemble.dims, self.point_dims)
        return {dim: role for dim, role in dims.items() if not is_grid or dim in self.ensemble.dims}

    @property
    def has_reached_bounds(self) -> bool:
        return self.possible.reached != Bounds() and self.censoring is not None

    @property
    def summaries(self) -> list[str]:
        """The names of the inputs that an ensemble adds to its mean."""
        return list(self._statistics)

    @property
    def summary_roles(self) -> dict[Hashable, RoleFinding]:
        return dict.fromkeys(self.summaries, RoleFinding(Role.NUMBER, "the members' statistics"))

    def with_inputs(self, ds: xr.Dataset, inputs: Sequence[Hashable] | None) -> xr.Dataset:
        """The Dataset with the forecast on the model's scale, and an ensemble's summaries.

        ``inputs`` are the variables that are needed, if they are known.
        """
        if self.observed is None:
            return ds
        derived = self.derived_inputs(ds)
        others = ds.drop_vars(list(derived), errors="ignore")
        return without_members(others, self.member_dims(ds), inputs).assign(derived)

    def derived_inputs(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """The forecast on the model's scale, and the `summaries` that the Dataset lacks."""
        given, dims = self.values(ds, self.forecast, "forecast"), self.member_dims(ds)
        self._warn_of_forecast(ds, given, dims)
        derived = {self.forecast: self.centre(ds).variable.to_base_variable()}
        for name, statistic in self._statistics.items():
            if self.ensemble and (dims or name not in ds.variables):
                arguments = self._scaled(given), dims, self.censoring, self.period
                derived[name] = self.ensemble.summarised(statistic, *arguments).variable
        return derived

    def share_at_bound(self, ds: xr.Dataset) -> xr.DataArray:
        """The share of the members at the low bound, less that at the high one. A run is one."""
        share = partial(statistics.share_at, self.censoring or Bounds())
        values = self._scaled(self.values(ds, self.forecast, "forecast"))
        ensemble = self.ensemble or Ensemble({})
        return ensemble.summarised(share, values, self.member_dims(ds), self.censoring, None)

    def excess_variance(self, ds: xr.Dataset) -> xr.Variable:
        """The share that the missing models of a blend add to its error variance."""
        return xr.Variable((), 0.0)

    # Observations and errors

    def values(self, ds: xr.Dataset, given: object, role: str) -> xr.DataArray:
        """A name or an array as clean numbers in the observation's units."""
        array = in_units(numeric_argument(ds, given, role, self._other_kinds), self.units)
        units = value_units(array.variable)
        check_units(f"The {role}", units, self.units, "as the observations' units")
        return labelled(cleaned_aloud(array, role), str(array.name or role), role, self.units)

    def observations(self, ds: xr.Dataset, given: object = None) -> xr.DataArray:
        """Those that can be, from the model's own variable or from another."""
        values = self.values(ds, self.observed if given is None else given, "observations")
        return self.screened(one_copy(values, self.member_dims(ds)))

    def screened(self, observations: xr.DataArray) -> xr.DataArray:
        screen = partial(self.possible.screen, observations.name, self.transform)
        checked = apply(screen, observations)
        return checked.rename(observations.name).assign_attrs(observations.attrs)

    def errors_of(self, ds: xr.Dataset, observations: xr.DataArray) -> xr.DataArray:
        centre = matched(self.centre(ds), observations, "the forecast")
        errors = apply(partial(_difference, self.period), self._scaled(observations), centre)
        return labelled(errors, f"{self.observed} − {self.forecast}", "error", self.scaled_units)

    def read_errors(self, ds: xr.Dataset, errors: object) -> tuple[object, xr.DataArray | None]:
        """An ``errors`` argument on the model's scale, and the observations if they are known.

        The argument is in the observation's units. It may be None if their variable is known.
        """
        if self.observed is None:
            if errors is None:
                raise ValueError(
                    "A model from fit needs the errors, observed − forecast, by name or as an "
                    "array."
                )
            return errors, None
        if errors is None or (isinstance(errors, str) and errors == self.observed):
            observed = self.observations(ds)
        else:
            array = numeric_argument(ds, errors, "errors", self._other_kinds)
            array = in_units(array, self.units, is_difference=True)
            plain = cleaned_aloud(
                with_variable(array, xr.Variable(array.dims, array.data)), "errors"
            )
            total = apply(_sum, plain, self.centre(ds, scaled=False))
            observed = self.screened(
                labelled(total, str(self.observed), "observations", self.units)
            )
        return self.errors_of(ds, observed), observed

    def errors_from_observations(
        self, ds: xr.Dataset, forecast: object, observed: object
    ) -> object:
        """``observed`` is a name, an array, or True for the model's own variable."""
        if self.observed is not None:
            return self.errors_of(ds, self.observations(ds, None if observed is True else observed))
        if observed is True:
            raise ValueError(
                "A model from fit does not know the observations. Name them in observed=."
            )
        array = numeric_argument(ds, observed, "observations", self._other_kinds)
        difference = cleaned_aloud(array, "observations") - self.forecast_values(ds, forecast)[1]
        return wrapped(difference, self.period)  # type: ignore[arg-type]

    @property
    def _statistics(self) -> dict[str, Statistic]:
        bounds = self.censoring if self.has_reached_bounds else None
        return self.ensemble.summaries(self.forecast, bounds) if self.ensemble else {}

    @property
    def _other_kinds(self) -> list[str]:
        return ["duration", "time"] if are_hours(self.units) else []

    def _scaled(self, values: xr.DataArray) -> xr.DataArray:
        if self.transform is None:
            return values
        scaled = apply(self.transform.forward, values)
        return labelled(scaled, str(values.name), values.attrs["long_name"], self.scaled_units)

    def _scaled_bounds(self, bounds: Bounds) -> Bounds | None:
        scaled = self.transform.of_bounds(bounds) if self.transform else bounds
        return scaled if any(map(math.isfinite, scaled)) else None

    def _warn_of_forecast(
        self, ds: xr.Dataset, forecast: xr.DataArray, dims: Mapping[Hashable, Role]
    ) -> None:
        # A mean over members, or a transform, would hide a fill from every later check.
        if (self.ensemble or self.transform) and not forecast.chunks:
            warn_of_low_fill(str(self.forecast), forecast.values)
        if self.ensemble:
            self.ensemble.warn_if_members_differ(forecast, dims)
            return
        for dim in forecast.dims if forecast.ndim > 1 else ():
            if dim not in self.point_dims and by_description(ds, dim):
                warn(
                    f"The model was fitted on a single run, so each label of {dim!r} is taken for "
                    "a forecast of its own. Calibrate on members to get one forecast from them."
                )


def _arrayed(forecast: object) -> object:
    is_scalar = isinstance(forecast, _SCALARS) or hasattr(forecast, "magnitude")
    return plain_array(forecast, "forecast") if is_scalar else forecast


def _difference(period: float | None, observed: Array, forecast: Array) -> Array:
    return wrapped(observed - forecast, period)


def _sum(errors: Array, forecast: Array) -> Array:
    """Zero where the two cancel but for rounding."""
    total = errors + forecast
    return np.where(np.abs(total) <= ROUNDING * np.abs(forecast), 0.0, total)
