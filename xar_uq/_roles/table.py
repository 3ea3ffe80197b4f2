"""The table of roles that a fitted model keeps, prints, and applies to new data.

A role is what a variable is taken for, such as a time, a lead or a station's id. Roles are assigned
once, in fitting. At prediction the table converts leads to the form that they had in fitting, and
warns of variables whose attributes now describe something else.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.errors import warn
from xar_uq._roles.criteria import find_role
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import DURATION, Role, RoleFinding
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.durations import HOURS_IN, MICROSECONDS_PER_HOUR, time_unit
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.unwrapping import unwrapped

# Pairs of roles whose values look alike, so that a swap would go unnoticed.
_CONFUSABLE_ROLES = {Role.ISSUE_TIME, Role.VALID_TIME}, {Role.LATITUDE, Role.LONGITUDE}


@dataclass(frozen=True, eq=False)
class Roles:
    """The role of each variable and dimension of the training data.

    ``roles[name]`` gives the role, or None for an unknown name.

    Attributes
    ----------
    findings : mapping
        Each name's role, with the evidence for it.
    left_out : mapping
        The variables that were not used as inputs, each with the reason in words.
    metadata : mapping
        What CF's attributes said that each variable measures, where they said anything.
    """

    findings: Mapping[Hashable, RoleFinding] = field(default_factory=dict)
    left_out: Mapping[Hashable, str] = field(default_factory=dict)
    metadata: Mapping[Hashable, Metadata] = field(default_factory=dict)

    def __getitem__(self, name: Hashable) -> Role | None:
        return self.findings[name].role if name in self.findings else None

    def names_with(self, roles: Collection[Role]) -> list[Hashable]:
        """Return the names of the variables and dimensions that have any of the ``roles``."""
        return [name for name, finding in self.findings.items() if finding.role in roles]

    def with_findings(self, findings: Mapping[Hashable, RoleFinding]) -> Self:
        """Return a copy in which ``findings`` are added, replacing any of the same name."""
        return replace(self, findings={**self.findings, **findings})

    def leaving_out(self, reasons: Mapping[Hashable, str]) -> Self:
        """Return a copy that records why more variables were left out. An earlier reason stays."""
        return replace(self, left_out={**reasons, **self.left_out})

    def extended_to(self, ds: xr.Dataset) -> Self:
        """Return a copy with roles for the variables of ``ds`` that the training data lacked."""
        new_findings = {
            name: find_role(name, variable)
            for name, variable in ds.variables.items()
            if name not in self.findings
        }
        return self.with_findings(new_findings)

    def with_fitted_time_units(self, ds: xr.Dataset) -> xr.Dataset:
        """Return the Dataset with each lead and other duration stored as it was in fitting.

        A lead that was fitted as a number of hours may come as timedeltas or in days, for example.
        """
        for name, finding in self.findings.items():
            measures_time = finding.time_unit or finding.role is Role.LEAD
            if name not in ds.variables or not measures_time:
                continue
            variable = _in_fitted_time_unit(name, ds.variables[name], finding)
            if variable is not None:
                ds = with_replaced(ds, name, variable)
        return ds

    def check(self, ds: xr.Dataset) -> None:
        """Warn if the attributes of new data describe a variable differently than in fitting."""
        for name, fitted in self.metadata.items():
            # A variable that was left out may be the forecast, which `fit` need not be told.
            matters = name not in self.left_out or fitted.method
            if name in ds.variables and matters:
                difference = Metadata.of(ds, name).difference_from(fitted)
                if difference:
                    warn(f"{name!r} {difference}")
                    return
        self._warn_of_swapped_roles(ds)

    def _warn_of_swapped_roles(self, ds: xr.Dataset) -> None:
        """Warn if an issue time is now a valid time, a latitude a longitude, or the reverse."""
        for confusable in _CONFUSABLE_ROLES:
            for name in self.names_with(confusable):
                if name not in ds.variables:
                    continue
                role = find_role(name, ds.variables[name]).role
                if role in confusable and role is not self[name]:
                    warn(
                        f"{name!r} is the {role} here, by its attributes, and was the "
                        f"{self[name]} in fitting. Give it the name that it had then, or refit."
                    )


def _in_fitted_time_unit(
    name: Hashable, variable: xr.Variable, fitted: RoleFinding
) -> xr.Variable | None:
    """Convert a length of time to the unit that it had in fitting, which may be timedeltas.

    The result is None if the variable needs no change, or if either unit is unknown. Only a lead is
    converted from one numeric unit to another.
    """
    kind = kind_of(variable)
    is_lead = fitted.role is Role.LEAD
    present_unit = DURATION if kind == "duration" else time_unit(units_of(variable))
    fitted_unit = fitted.time_unit or time_unit(variable.encoding.get("units"))
    if kind not in ("number", "duration") or present_unit == fitted_unit:
        return None

    if present_unit is None and fitted_unit != DURATION and units_of(variable) in (None, "1"):
        # A unit that the name gives, as in lead_hours, is written into the attributes.
        if fitted_unit and find_role(name, variable).time_unit == fitted_unit:
            return xr.Variable(
                variable.dims, variable.data, variable.attrs | {"units": fitted_unit}
            )
        return None
    if present_unit is None or fitted_unit is None:
        if is_lead and present_unit == DURATION:
            warn(
                f"The lead {name!r} holds durations here, and held numbers without units in "
                "fitting. Convert it to those numbers, or refit with a units attribute."
            )
        return None
    if is_lead or DURATION in (present_unit, fitted_unit):
        return _convert_variable(name, variable, present_unit, fitted_unit)
    return None


def _convert_variable(
    name: Hashable, variable: xr.Variable, from_unit: str, to_unit: str
) -> xr.Variable:
    """Convert lengths of time from one unit to another. A lazy variable stays lazy."""
    variable = unwrapped(variable.to_base_variable())
    cleaner = Cleaner.of(str(name), variable)
    converted = xr.apply_ufunc(
        _convert_values,
        variable,
        kwargs={"cleaner": cleaner, "from_unit": from_unit, "to_unit": to_unit},
        dask="parallelized",
        output_dtypes=["m8[ns]" if to_unit == DURATION else float],
    )
    attrs = {} if to_unit == DURATION else {"units": to_unit}
    return xr.Variable(converted.dims, converted.data, attrs)


def _convert_values(
    stored: np.ndarray, cleaner: Cleaner, from_unit: str, to_unit: str
) -> np.ndarray:
    """Convert lengths of time, of any shape, by way of hours. Fill values become NaN or NaT.

    Each unit is a key of `HOURS_IN`, or `DURATION` for timedeltas.
    """
    values, missing = cleaner(np.asarray(stored))  # timedeltas come out as hours
    hours = values.astype(float) * HOURS_IN.get(from_unit, 1.0)
    if missing is not None:
        hours = np.where(missing, np.nan, hours)
    # Rounding lets converted labels equal the fitted ones exactly.
    if to_unit == DURATION:
        microseconds = np.round(hours * MICROSECONDS_PER_HOUR)
        return microseconds.astype("m8[us]").astype("m8[ns]")
    return np.round(hours / HOURS_IN[to_unit], 9)


def with_replaced(ds: xr.Dataset, name: Hashable, variable: xr.Variable) -> xr.Dataset:
    """Return a Dataset with the variable or coordinate ``name`` replaced.

    A MultiIndex of which that variable is a level becomes plain coordinates.
    """
    if name in ds.xindexes and variable.dims != (name,):
        ds = ds.reset_index(variable.dims[0])
    return ds.assign_coords({name: variable}) if name in ds.coords else ds.assign({name: variable})
