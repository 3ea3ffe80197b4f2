"""The variables along which the weights of a blend may change, such as the lead."""

from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._roles.criteria import examine
from xar_uq._values.durations import HOURS_IN
from xar_uq._values.identity import positions_among, spelt
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import variable_named
from xar_uq._values.pointwise import apply, cleaned

LEVEL = ""  # the name of the condition that is the blend's own value
_MOST_VALUES, _MOST_LABELS = 6, 30  # that each get a knot
_KNOT_LEVELS, _KNOTS_AROUND = (0.03, 0.3, 0.7, 0.97), 4


class Condition(NamedTuple):
    """A variable and its knots, which are either numbers or labels."""

    name: Annotated[str, Saved("name")]
    knots: Annotated[Array, Saved("knots", None)]  # increasing; hours for a length of time
    period: Annotated[float | None, Saved("period")]
    labels: Annotated[list[str], Saved("labels")]

    @classmethod
    def of(cls, name: str, values: Array, period: float | None) -> Self | None:
        """From a sample of what `values_in` gives; None if it has too few or too many values."""
        distinct = pd.unique(values[~pd.isna(values)])
        if distinct.size < 2:
            return None
        if values.dtype.kind != "f":
            labels = sorted({spelt(label) for label in distinct})
            return cls(name, np.empty(0), None, labels) if len(labels) <= _MOST_LABELS else None
        if period:
            return cls(name, np.arange(_KNOTS_AROUND) * period / _KNOTS_AROUND, period, [])
        knots = distinct if distinct.size <= _MOST_VALUES else np.nanquantile(values, _KNOT_LEVELS)
        return cls(name, np.unique(knots), None, []) if np.ptp(knots) else None

    @property
    def size(self) -> int:
        return self.knots.size + len(self.labels)

    def positions(self, values: Array) -> Array:
        """Among the knots, counted from zero. NaN for a missing value or a new label."""
        if self.labels:
            codes, distinct = pd.factorize(values)
            places = np.append(positions_among(self.labels, distinct), -1)[codes]
            return np.where(places < 0, np.nan, places)
        if self.period:
            return np.asarray(values % self.period * (self.size / self.period))
        return np.asarray(np.interp(values, self.knots, np.arange(self.size)))

    def positions_in(self, ds: xr.Dataset) -> xr.DataArray:
        """The same for a Dataset's variable. If it has none, the overall weights apply."""
        if self.name.partition(".")[0] not in ds.variables and self.name not in ds.variables:
            return xr.DataArray(np.nan)
        values = values_in(ds, self.name, as_labels=bool(self.labels))
        return apply(partial(Condition.positions, self), xr.DataArray(values))


def values_in(ds: xr.Dataset, name: str, *, as_labels: bool) -> xr.Variable:
    """A variable as it is stored, or as clean numbers with any length of time in hours."""
    array = variable_named(ds, name, "input")
    if as_labels:
        return array.variable.to_base_variable().astype(object)
    if kind_of(array.variable) not in ("number", "duration"):
        return xr.Variable((), np.nan)  # the input itself is refused, with the reason
    unit = examine(name, array.variable, is_label=True).time_unit
    return cleaned(array).variable * HOURS_IN.get(str(unit), 1.0)
