"""The arguments of ``verify``, checked and laid out as the columns of a table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import Errors, in_units, weights_argument
from xar_uq._base.memory import require_memory
from xar_uq._forecast.pairing import (
    bind_errors,
    check_sign,
    layout_for,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._samples.labels.valid_times import valid_time_ranks
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import units_of
from xar_uq._values.lookup import Names, require_dims, with_labels_of
from xar_uq._values.unwrapping import plain_array, unwrapped_array
from xar_uq._verification import rivals
from xar_uq._verification.planning import Axes
from xar_uq._verification.reading import PieceReader
from xar_uq._verification.rival_errors import Verified
from xar_uq._verification.scoring import Events
from xar_uq._verification.strata import Strata, strata_of

_POINTS_AT_ONCE, _BYTES_PER_EVENT = 100_000, 100


@dataclass(frozen=True, eq=False)
class Request:
    errors: Errors
    strata: list[Strata]
    reader: PieceReader
    axes: Axes
    stored: dict[Any, xr.Variable]  # the columns that both passes read
    predicted: dict[Any, xr.Variable]  # those that only the second needs
    events: Events | None


def request_of(
    predictor: Predictor,
    ds: xr.Dataset,
    errors: Errors,
    dims: Names | None,
    by: Any,
    observed: xr.DataArray | None,
    *,
    against: Predictor | xr.DataArray | None,
    thresholds: Any,
    forecast: object,
    weights: object,
) -> Request:
    """``observed`` are the clean observations, if the model knows their variable."""
    points, errors = bind_errors(predictor, ds, errors)
    if observed is None and (predictor.recipe.minds_sign or thresholds is not None):
        check_sign(predictor, ds, errors, forecast)
    layout = layout_for(predictor, ds, errors.array, dims)
    roles = predictor.schema.roles
    labelled = roles.conformed(with_labels_of(ds, errors.array))
    layout = replace(layout, valid_ranks=valid_time_ranks(labelled, errors, layout, roles))
    strata = strata_of(ds, by, errors.array, layout)
    weight_array = weights_argument(ds, weights, errors.array)
    stored: dict[Any, xr.Variable] = {
        "error": errors.array.variable,
        "weight": weight_array.variable,
        "group": points.groups,
        **{("by", place): item.codes for place, item in enumerate(strata)},
        **{("input", place): variable for place, variable in enumerate(points.variables)},
    }
    predicted, events = rivals.parts_of(predictor, points, errors, forecast), None
    if "forecast" in predicted:  # a point without one cannot be scored
        stored["forecast"] = predicted.pop("forecast")
    predicted["supported"] = predictor.supported(points).variable
    if observed is not None and predictor.links.transform:
        predicted["observed"] = observed.variable
    if against is not None:
        predicted["rival"] = rivals.crps_of(
            against, Verified(predictor, ds, errors, observed, forecast)
        )
    if thresholds is not None:
        named = predictor.schema.target.forecast if forecast is None else forecast
        events, predicted["deterministic"] = _events(predictor, ds, errors.array, thresholds, named)
    reader = PieceReader(
        layout,
        errors.cleaner,
        Cleaner.of(str(weight_array.name or "weights"), weight_array.variable),
        points.readers,
        np.array([*map(bool, predictor.pipelines), False]),
        tuple(len(item.labels) for item in strata),
        predictor.recipe.gaps,
    )
    pools_groups = len(predictor.pipelines) > 1 and bool(
        {*points.groups.dims} & {*layout.pooled_dims}
    )
    return Request(errors, strata, reader, Axes(predictor, pools_groups), stored, predicted, events)


def _events(
    predictor: Predictor, ds: xr.Dataset, errors: xr.DataArray, thresholds: Any, forecast: object
) -> tuple[Events, xr.Variable]:
    if forecast is None:
        raise ValueError(
            "Thresholds apply to the observed value, so verify needs the deterministic forecast "
            "too: forecast='<its name>', or forecast=0 for thresholds on the error itself."
        )
    target = predictor.schema.target
    given, values = target.forecast_values(ds, forecast, errors)
    require_dims(given, errors.dims, "forecast")
    stated = (
        thresholds if isinstance(thresholds, xr.DataArray) else plain_array(thresholds, "threshold")
    )
    units = target.units if target.transform else units_of(given.variable) or target.units
    stated = in_units(unwrapped_array(stated), units)
    kinds = "M" if given.dtype.kind == "M" else "fium"
    if (
        stated.dtype.kind not in kinds
        or stated.ndim > 1
        or not stated.size
        or stated.isnull().any()
    ):
        wanted = "dates" if kinds == "M" else "numbers"
        raise ValueError(f"thresholds must be a list of {wanted}, not {thresholds!r:.60}.")
    labels = pd.unique(stated.values.ravel())
    at_once = labels.size * min(errors.size, _POINTS_AT_ONCE) * _BYTES_PER_EVENT
    require_memory(at_once, f"Scoring {labels.size:,} thresholds", "Ask for fewer at a time.")
    single = target.observed is not None or any(
        array.dtype == np.float32 for array in (given, errors)
    )
    rounding = float(np.finfo(np.float32 if single else np.float64).eps)
    return Events(labels, Cleaner("thresholds").numbers(labels), rounding), values.variable
