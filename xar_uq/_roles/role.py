"""The roles that a variable or a dimension can have."""

from enum import StrEnum
from typing import NamedTuple


class Role(StrEnum):
    """The values are printed, and saved in a model's file."""

    OBSERVED = "observations"
    FORECAST = "forecast"
    ERRORS = "errors"
    WEIGHTS = "weights"

    TIME = "time"
    ISSUE_TIME = "issue time"
    VALID_TIME = "valid time"
    CALENDAR = "day or year"  # many rows in a row may share one
    DATES = "dates"  # of which nothing more is known
    HOUSEKEEPING = "date of a station or a file"
    TIME_OF_DAY = "time of day"
    LEAD = "lead"

    PLACE = "place"  # the name or id of a station, a site or a cell
    SERIES = "series"  # any other label that only tells series apart
    LATITUDE = "latitude"
    LONGITUDE = "longitude"
    POSITION = "position"  # on a projected grid
    LEVEL = "level"  # a height, an energy channel or a vector's component
    L_SHELL = "L shell"
    MAGNETIC_LATITUDE = "magnetic latitude"
    MLT = "magnetic local time"

    MEMBER = "member"
    PERCENTILE = "percentile"

    ANGLE = "angle"
    CATEGORY = "category"
    NUMBER = "number"
    ROW = "row number"
    METADATA = "metadata"


TIMES = frozenset({Role.TIME, Role.ISSUE_TIME, Role.VALID_TIME, Role.CALENDAR, Role.DATES})
GEOGRAPHIC = frozenset({Role.LATITUDE, Role.LONGITUDE})
IDENTIFIERS = GEOGRAPHIC | {Role.PLACE}  # they say which station or cell is which
PLACES = IDENTIFIERS | {Role.POSITION}
ENSEMBLE = frozenset({Role.MEMBER, Role.PERCENTILE})

BY_TYPE, BY_NAME, BY_PERIODIC = "its type", "its name", "periodic="
DURATION = "duration"  # the time unit of a variable that holds timedeltas


class RoleFinding(NamedTuple):
    """A role, and what was learned with it."""

    role: Role
    evidence: str  # completes the words "found by"
    time_unit: str | None = None  # `DURATION`, or a key of `HOURS_IN`
    period: float | None = None  # of an angle, in its own units
