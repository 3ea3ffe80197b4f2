"""The role of one variable, on the layouts that users' archives have."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

import xar_uq
from xar_uq._roles.criteria import find_role
from xar_uq._roles.role import Role

DATES = pd.date_range("2020", periods=3).to_numpy()
DURATIONS = np.array([6, 12, 18], "m8[h]").astype("m8[ns]")
COUNTS, TEXT = [1, 2, 3], ["a", "b", "c"]
EPOCH = "seconds since 1970-01-01T00:00:00"
ISSUED, PERIOD = {"standard_name": "forecast_reference_time"}, {"standard_name": "forecast_period"}
LAYOUTS = {
    "cfgrib": [
        ("time", DATES, ISSUED, Role.ISSUE_TIME),
        ("time", COUNTS, ISSUED | {"units": EPOCH}, Role.ISSUE_TIME),
        ("valid_time", DATES, {"standard_name": "time"}, Role.VALID_TIME),
        ("verifying_time", DATES, {"standard_name": "time"}, Role.VALID_TIME),
        ("step", DURATIONS, PERIOD, Role.LEAD),
        ("forecastMonth", COUNTS, {"units": "1"}, Role.LEAD),
        ("number", COUNTS, {"standard_name": "realization"}, Role.MEMBER),
    ],
    "climpred": [
        ("init", DATES, {}, Role.ISSUE_TIME),
        ("init", [1990, 1991, 1992], {}, Role.ISSUE_TIME),
        ("lead", COUNTS, {"units": "pentads"}, Role.LEAD),
        ("member", COUNTS, {}, Role.MEMBER),
    ],
    "WeatherBench 2": [
        ("time", DATES, {}, Role.TIME),
        ("prediction_timedelta", DURATIONS, {}, Role.LEAD),
        ("prediction_timedelta", COUNTS, {}, Role.LEAD),
        ("level", [500, 700, 850], {}, Role.LEVEL),
        ("longitude", [0.0, 1.5, 3], {}, Role.LONGITUDE),
    ],
    "IMPROVER": [
        ("forecast_period", COUNTS, PERIOD | {"units": "seconds"}, Role.LEAD),
        ("blend_time", DATES, {}, Role.HOUSEKEEPING),
        ("realization", COUNTS, {}, Role.MEMBER),
        ("percentile", [10.0, 50, 90], {"units": "%"}, Role.PERCENTILE),
        ("spot_index", COUNTS, {}, Role.STATION),
        ("wmo_id", TEXT, {}, Role.STATION),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_dimensions_of_real_archives(layout):
    for name, values, attrs, role in LAYOUTS[layout]:
        assert find_role(name, xr.Variable([name], values, attrs)).role is role, name


@pytest.mark.parametrize(
    ("values", "names", "role"),
    [
        (TEXT, "velocity magnitude_class weather_code country_code station_type", Role.CATEGORY),
        (COUNTS, "dewpoint dew_point saturation quality_id cloud_altitude gauge", Role.NUMBER),
        (COUNTS, "station_pressure leader arrival_time sin_mlt plate step", Role.NUMBER),
        (TEXT, "station Location nearest_airport StationName siteid satellite", Role.STATION),
        ([7.0, 9.0, 12.0], "station STN wmo_id gauge_id stationid", Role.STATION),
        (COUNTS, "lead leadtime LeadTime lead_hours fhr forecast_hour horizon", Role.LEAD),
        ([0.5, 1, 2], "lat TLAT nav_lat geolat station_latitude", Role.LATITUDE),
    ],
)
def test_a_column_is_read_by_whole_words(values, names, role):
    for name in names.split():
        assert find_role(name, xr.Variable("row", values)).role is role, name


def test_attributes_count_before_names():
    assert find_role("L", xr.Variable("L", COUNTS, PERIOD)).role is Role.LEAD
    assert find_role("valid_time", xr.Variable("row", DATES, ISSUED)).role is Role.ISSUE_TIME


@pytest.mark.parametrize("role", [Role.LATITUDE, Role.LONGITUDE])
def test_positions_agree_with_cf_xarray(role):
    for key in "standard_name", "units":
        for value in coordinate_criteria[role.value][key]:
            assert find_role("a", xr.Variable("row", [1.5], {key: value})).role is role


@pytest.mark.parametrize(
    "attrs",
    [{"units": "Degree true"}, {"units": "degree_true"}, {"standard_name": "wind_from_direction"}],
)
def test_a_bearing_is_an_angle_as_an_input_too(line, attrs):
    ds = line.assign(x=(360 * line.x).assign_attrs(attrs))
    assert xar_uq.fit(ds, "error", backend="constant").options["periodic"] == {"x": 360}


def test_nothing_outside_the_roles_reads_a_name():
    """Patterns and changes of case are allowed only where they are applied to values."""
    package = Path(xar_uq.__file__).parent
    for_values = {
        "_base/errors.py",  # near matches, in a message
        "_storage/files.py",  # URLs
        "_storage/older/roles.py",  # the rules of older releases
        "_accessor.py",  # docstrings
        "_base/compiled/building.py",  # the processor's name
        "_base/compiled/library.py",  # an environment variable
        "_base/memory.py",  # the system's status files
        "_values/cf/attributes.py",  # units
        "plot/_style.py",  # units
        *(f"_values/{name}.py" for name in ("census", "conventions", "durations", "identity")),
        *(f"_values/{name}.py" for name in ("kinds", "text")),
    }
    offenders = set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            uses_re = isinstance(node, ast.Import) and node.names[0].name == "re"
            folds = isinstance(node, ast.Attribute) and node.attr in ("lower", "upper", "casefold")
            if (uses_re or folds) and "_roles" not in path.parts:
                offenders.add(path.relative_to(package).as_posix())
    assert offenders == for_values
