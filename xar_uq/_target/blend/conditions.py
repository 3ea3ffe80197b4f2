"""Describe a variable, such as the lead, along which the weights of a blend may change.

A *blend* is a weighted sum of competing forecast models. A *condition* is a variable with a few
*knots*, each of which has its own weights. A numeric variable's values are interpolated between
knots, and a categorical one has a knot for each label. A value's *position* counts knots from zero,
so 1.5 is halfway from the second knot to the third.
"""

from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._roles.criteria import find_role
from xar_uq._values.durations import HOURS_IN
from xar_uq._values.identity import canonical_text, indices_among
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import variable_named
from xar_uq._values.pointwise import apply_pointwise, cleaned

BLEND_VALUE = ""  # the name of the condition that is the blend's own value, and no variable
_MAX_DISCRETE_VALUES = 6  # up to so many distinct numbers each get a knot
_KNOT_QUANTILES = 0.03, 0.3, 0.7, 0.97  # where the knots lie if there are more
_MAX_LABELS = 30  # a categorical variable with more is no condition
_KNOTS_PER_TURN = 4  # of an angle


class Condition(NamedTuple):
    """A variable and its knots, which are either numbers or labels.

    Attributes
    ----------
    name
        The variable's, or `BLEND_VALUE`.
    knots : (knot,)
        Increasing, in the variable's units or in hours for a length of time. Empty for labels.
    period
        A full turn, if the variable is an angle.
    labels
        Those of a categorical variable, as text. Empty for numbers.
    """

    name: Annotated[str, Saved("name")]
    knots: Annotated[Array, Saved("knots", None)]
    period: Annotated[float | None, Saved("period")]
    labels: Annotated[list[str], Saved("labels")]

    @classmethod
    def of(cls, name: str, values: Array, period: float | None) -> Self | None:
        """Choose knots from a (row,) sample of a variable, as `condition_values` reads it.

        The result is None if the variable hardly varies, or has too many labels.
        """
        distinct = pd.unique(values[~pd.isna(values)])
        if distinct.size < 2:
            return None
        if values.dtype.kind != "f":
            labels = sorted({canonical_text(label) for label in distinct})
            return cls(name, np.empty(0), None, labels) if len(labels) <= _MAX_LABELS else None
        if period:
            return cls(name, np.arange(_KNOTS_PER_TURN) * period / _KNOTS_PER_TURN, period, [])
        if distinct.size <= _MAX_DISCRETE_VALUES:
            knots = distinct
        else:
            knots = np.nanquantile(values, _KNOT_QUANTILES)
        return cls(name, np.unique(knots), None, []) if np.ptp(knots) else None

    @property
    def size(self) -> int:
        """The number of knots, whether they are numbers or labels."""
        return self.knots.size + len(self.labels)

    def positions(self, values: Array) -> Array:
        """Locate (point,) values among the knots. A missing value or a new label gives NaN."""
        if self.labels:
            codes, distinct = pd.factorize(values)
            # A missing value has the code −1, and so takes the −1 that is appended.
            knot_indices = np.append(indices_among(self.labels, distinct), -1)[codes]
            return np.where(knot_indices < 0, np.nan, knot_indices)
        if self.period:
            return np.asarray(values % self.period * (self.size / self.period))
        return np.asarray(np.interp(values, self.knots, np.arange(self.size)))

    def positions_in(self, ds: xr.Dataset) -> xr.DataArray:
        """Locate a Dataset's values of this variable among the knots.

        If the Dataset lacks the variable, the result is NaN, for which the overall weights apply.
        """
        parent_name, _, _ = self.name.partition(".")  # "time" for "time.month"
        if parent_name not in ds.variables and self.name not in ds.variables:
            return xr.DataArray(np.nan)
        values = condition_values(ds, self.name, as_labels=bool(self.labels))
        return apply_pointwise(partial(Condition.positions, self), xr.DataArray(values))


def condition_values(ds: xr.Dataset, name: str, *, as_labels: bool) -> xr.Variable:
    """Read a variable as its stored labels, or as floats with any length of time in hours."""
    array = variable_named(ds, name, "input")
    if as_labels:
        return array.variable.to_base_variable().astype(object)
    if kind_of(array.variable) not in ("number", "duration"):
        return xr.Variable((), np.nan)  # it is refused, with the reason, when read as an input
    time_unit = find_role(name, array.variable, is_label=True).time_unit
    return cleaned(array).variable * HOURS_IN.get(str(time_unit), 1.0)
