"""Remember the one lead, level or station that training data were selected at.

A model fitted on ``ds.sel(lead=24)`` knows nothing of other leads, yet nothing would stop it from
being applied to them. So a fit records such scalar coordinates, which are called its *selection*,
and a forecast warns if new data lie elsewhere.
"""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from xar_uq._base.errors import quoted_list, warn
from xar_uq._roles.role import GEOGRAPHIC_ROLES, TIME_ROLES, Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels.positions import MAX_CORRECTION_DEGREES
from xar_uq._values.identity import canonical_text, normalised_text
from xar_uq._values.pointwise import distinct_values_of
from xar_uq._values.unwrapping import unwrapped_array

# In a long table, selecting one of these leaves a constant column and no scalar coordinate.
_COLUMN_ROLES = Role.LEAD, Role.LEVEL
# New data may rightly have other values of these.
_INTERCHANGEABLE_ROLES = TIME_ROLES | {Role.HOUSEKEEPING, Role.MEMBER, Role.METADATA}
_MAX_LABELS_COMPARED = 100


def selection_of(ds: xr.Dataset, excluded: Collection[Hashable], roles: Roles) -> dict[str, str]:
    """Map each coordinate of size one, and any constant column of leads or levels, to its value.

    The values are given as text. Times, members, metadata, booleans and chunked columns are left
    out, and so are the ``excluded`` names, which are those that the model reads anyway.
    """
    selection = {}
    for name, variable in ds.variables.items():
        if not isinstance(name, str) or name in excluded or roles[name] in _INTERCHANGEABLE_ROLES:
            continue
        is_scalar = name in ds.coords and variable.size == 1
        is_column = variable.ndim == 1 and not variable.chunks and roles[name] in _COLUMN_ROLES
        if (is_scalar or is_column) and variable.dtype != bool:
            values = distinct_values_of(unwrapped_array(ds[name]))
            if values.size == 1:
                selection[name] = canonical_text(values[0])
    return selection


def warn_if_elsewhere(selection: Mapping[str, str], ds: xr.Dataset, roles: Roles) -> None:
    """Warn if new data have other values than those that `selection_of` recorded in fitting.

    A variable that is absent or chunked is not checked. A latitude or longitude may differ a
    little.
    """
    for name, fitted in selection.items():
        variable = ds.variables.get(name)
        if variable is None or (variable.chunks and variable.ndim):  # absent, or costly to read
            continue
        values = distinct_values_of(unwrapped_array(ds[name]))
        if roles[name] in GEOGRAPHIC_ROLES and values.dtype.kind in "fiu":
            degrees_away = np.abs((values - float(fitted) + 180) % 360 - 180)
            values = values[degrees_away > MAX_CORRECTION_DEGREES]
        labels = map(canonical_text, values[:_MAX_LABELS_COMPARED])
        others = [label for label in labels if _comparable(label) != _comparable(fitted)]
        if others:
            warn(
                f"The model was fitted at {name} = {fitted} alone, and these data are at "
                f"{quoted_list(others, 3)}, where errors may differ. Fit on all of them, with "
                f"{name!r} among the inputs or left out of dims. If the model suits these data "
                f"too, use .drop_vars({name!r})."
            )


def _comparable(label: str) -> str:
    """A label without differences of case or padding, and without the " h" of a duration."""
    # A lead may be a duration, or a number of hours.
    return normalised_text(label.removesuffix(" h"))
