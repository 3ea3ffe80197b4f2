"""The roles that a variable or a dimension can have, and the sets of related roles.

A role is what a variable is taken for, such as a time, a lead or a station's id. Roles are assigned
once, at the start of a fit. All later code asks for a variable's role, and never reads its name.
"""

from enum import StrEnum
from typing import NamedTuple


class Role(StrEnum):
    """What a variable or a dimension is taken for.

    The values are printed, and saved in a model's file, so they must not change.
    """

    OBSERVED = "observations"
    FORECAST = "forecast"
    ERRORS = "errors"
    WEIGHTS = "weights"

    TIME = "time"  # not known to be either the issue time or the valid time
    ISSUE_TIME = "issue time"
    VALID_TIME = "valid time"
    CALENDAR = "day or year"  # a coarse time, which many consecutive rows may share
    DATES = "dates"  # of which nothing more is known
    HOUSEKEEPING = "date of a station or a file"  # such as a date of installation or of download
    TIME_OF_DAY = "time of day"
    LEAD = "lead"

    STATION = "place"  # the name or id of a station, a site or a grid cell
    SERIES = "series"  # any other label that only tells series apart
    LATITUDE = "latitude"
    LONGITUDE = "longitude"
    POSITION = "position"  # x or y on a projected grid
    LEVEL = "level"  # a height, an energy channel or a vector's component
    L_SHELL = "L shell"  # McIlwain's L, which labels a shell of geomagnetic field lines
    MAGNETIC_LATITUDE = "magnetic latitude"
    MLT = "magnetic local time"

    MEMBER = "member"
    PERCENTILE = "percentile"

    ANGLE = "angle"  # any periodic quantity
    CATEGORY = "category"
    NUMBER = "number"
    ROW = "row number"
    METADATA = "metadata"  # such as a grid mapping or an experiment's version


# The roles of variables that can put rows in time order.
TIME_ROLES = frozenset({Role.TIME, Role.ISSUE_TIME, Role.VALID_TIME, Role.CALENDAR, Role.DATES})
GEOGRAPHIC_ROLES = frozenset({Role.LATITUDE, Role.LONGITUDE})
# The roles of variables that say which station or grid cell is which.
IDENTIFIER_ROLES = GEOGRAPHIC_ROLES | {Role.STATION}
# The roles of variables that say where a point is, by a station's id or by coordinates.
SPATIAL_ROLES = IDENTIFIER_ROLES | {Role.POSITION}
# The roles of dimensions along which an ensemble forecast describes one distribution.
ENSEMBLE_ROLES = frozenset({Role.MEMBER, Role.PERCENTILE})

# Common values of `RoleFinding.evidence`.
BY_TYPE = "its type"
BY_NAME = "its name"
BY_PERIODIC = "periodic="

DURATION = "duration"  # the `RoleFinding.time_unit` of a variable that holds timedeltas


class RoleFinding(NamedTuple):
    """The role of one variable or dimension, with the evidence for it.

    Attributes
    ----------
    role : Role
    evidence : str
        Completes the words "found by", as "its name" does. It is printed and saved.
    time_unit : str or None
        For a time or a length of time: `DURATION` if it is stored as timedeltas, or the unit that
        its numbers count, as a key of `HOURS_IN` such as "hours".
    period : float or None
        The period of a periodic variable, in the variable's units.
    """

    role: Role
    evidence: str
    time_unit: str | None = None
    period: float | None = None
