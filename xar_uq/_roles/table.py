"""The table of roles that a model keeps, prints, and holds new data to."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.errors import warn
from xar_uq._roles.criteria import examine
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import DURATION, Role, RoleFinding
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.durations import HOURS_IN, time_unit
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.unwrapping import unwrapped

_RIVALS = {Role.ISSUE_TIME, Role.VALID_TIME}, {Role.LATITUDE, Role.LONGITUDE}


@dataclass(frozen=True, eq=False)
class Roles:
    """Each variable and dimension of the training data, by name."""

    findings: Mapping[Hashable, RoleFinding] = field(default_factory=dict)
    left_out: Mapping[Hashable, str] = field(default_factory=dict)  # each with its reason
    metadata: Mapping[Hashable, Metadata] = field(default_factory=dict)

    def __getitem__(self, name: Hashable) -> Role | None:
        return self.findings[name].role if name in self.findings else None

    def having(self, roles: Collection[Role]) -> list[Hashable]:
        return [name for name, finding in self.findings.items() if finding.role in roles]

    def with_findings(self, findings: Mapping[Hashable, RoleFinding]) -> Self:
        return replace(self, findings={**self.findings, **findings})

    def leaving_out(self, reasons: Mapping[Hashable, str]) -> Self:
        """A variable keeps the first reason that it was given."""
        return replace(self, left_out={**reasons, **self.left_out})

    def extended_to(self, ds: xr.Dataset) -> Self:
        """With the variables that the training data lacked."""
        new = {n: examine(n, v) for n, v in ds.variables.items() if n not in self.findings}
        return self.with_findings(new)

    def conformed(self, ds: xr.Dataset) -> xr.Dataset:
        """The Dataset with each lead and other duration stored as it was in fitting."""
        for name, finding in self.findings.items():
            if name not in ds.variables or not (finding.time_unit or finding.role is Role.LEAD):
                continue
            variable = _as_fitted(name, ds.variables[name], finding)
            if variable is not None:
                ds = with_replaced(ds, name, variable)
        return ds

    def check(self, ds: xr.Dataset) -> None:
        """Warn if CF's attributes now describe a variable as something else."""
        for name, fitted in self.metadata.items():
            # A variable that was left out may be the forecast, which `fit` need not be told.
            if name in ds.variables and (name not in self.left_out or fitted.method):
                given = Metadata.of(ds, name)
                if difference := given.difference_from(fitted):
                    warn(f"{name!r} {difference}")
                    return
        for rivals in _RIVALS:
            for name in (name for name in self.having(rivals) if name in ds.variables):
                role = examine(name, ds.variables[name]).role
                if role in rivals and role is not self[name]:
                    warn(
                        f"{name!r} is the {role} here, by its attributes, and was the "
                        f"{self[name]} in fitting. Give it the name that it had then, or refit."
                    )


def _as_fitted(name: Hashable, variable: xr.Variable, fitted: RoleFinding) -> xr.Variable | None:
    """None if the variable needs no change, or if its units are not known."""
    kind, is_lead = kind_of(variable), fitted.role is Role.LEAD
    stated = DURATION if kind == "duration" else time_unit(units_of(variable))
    wanted = fitted.time_unit or time_unit(variable.encoding.get("units"))
    if kind not in ("number", "duration") or stated == wanted:
        return None
    if stated is None and wanted != DURATION and units_of(variable) in (None, "1"):
        is_in_name = wanted and examine(name, variable).time_unit == wanted
        return _with_units(variable, str(wanted)) if is_in_name else None
    if stated is None or wanted is None:
        if is_lead and stated == DURATION:
            warn(
                f"The lead {name!r} holds durations here, and held numbers without units in "
                "fitting. Convert it to those numbers, or refit with a units attribute."
            )
        return None
    if not (is_lead or DURATION in (stated, wanted)):
        return None
    variable = unwrapped(variable.to_base_variable())
    arguments = {"cleaner": Cleaner.of(str(name), variable), "stated": stated, "wanted": wanted}
    dtype = "m8[ns]" if wanted == DURATION else float
    converted = xr.apply_ufunc(
        _converted, variable, kwargs=arguments, dask="parallelized", output_dtypes=[dtype]
    )
    attrs = {} if wanted == DURATION else {"units": wanted}
    return xr.Variable(converted.dims, converted.data, attrs)


def _converted(stored: np.ndarray, cleaner: Cleaner, stated: str, wanted: str) -> np.ndarray:
    values, missing = cleaner(np.asarray(stored))  # durations come as hours
    hours = values.astype(float) * HOURS_IN.get(stated, 1.0)
    hours = hours if missing is None else np.where(missing, np.nan, hours)
    if wanted == DURATION:
        return np.round(hours * 3.6e9).astype("m8[us]").astype("m8[ns]")
    return np.round(hours / HOURS_IN[wanted], 9)


def _with_units(variable: xr.Variable, units: str) -> xr.Variable:
    return xr.Variable(variable.dims, variable.data, variable.attrs | {"units": units})


def with_replaced(ds: xr.Dataset, name: Hashable, variable: xr.Variable) -> xr.Dataset:
    """Replace one variable. A MultiIndex of which it is a level becomes plain coordinates."""
    if name in ds.xindexes and variable.dims != (name,):
        ds = ds.reset_index(variable.dims[0])
    return ds.assign_coords({name: variable}) if name in ds.coords else ds.assign({name: variable})
