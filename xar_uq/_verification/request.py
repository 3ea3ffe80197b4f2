"""The arguments of ``verify``, checked and laid out as the columns of a table."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, weights_argument
from xar_uq._forecast.pairing import (
    bind_errors,
    check_sign,
    layout_for,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._samples.labels.valid_times import valid_time_ranks
from xar_uq._samples.schema import Points
from xar_uq._target.target import Target
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.lookup import Names, require_dims, with_labels_of
from xar_uq._verification import rivals
from xar_uq._verification.events import Events
from xar_uq._verification.planning import Axes
from xar_uq._verification.point_scores import FromModel, Source
from xar_uq._verification.reading import PieceReader
from xar_uq._verification.rival_errors import Verified
from xar_uq._verification.strata import Strata, strata_of


@dataclass(frozen=True, eq=False)
class VerifiedRows:
    """The points that a report covers, and the cells into which they go."""

    errors: Errors
    strata: list[Strata]
    reader: PieceReader
    axes: Axes
    columns: dict[Any, xr.Variable]  # that both passes read

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        points: Points,
        errors: Errors,
        dims: Names | None,
        by: Any,
        weights: object,
    ) -> Self:
        ds, roles = points.ds, predictor.schema.roles
        layout = layout_for(predictor, ds, errors.array, dims)
        labelled = roles.conformed(with_labels_of(ds, errors.array))
        layout = replace(layout, valid_ranks=valid_time_ranks(labelled, errors, layout, roles))
        strata = strata_of(ds, by, errors.array, layout)
        weight_array = weights_argument(ds, weights, errors.array)
        columns: dict[Any, xr.Variable] = {
            "error": errors.array.variable,
            "weight": weight_array.variable,
            "group": points.groups,
            **{("by", place): item.codes for place, item in enumerate(strata)},
            **{("input", place): variable for place, variable in enumerate(points.variables)},
        }
        reader = PieceReader(
            layout,
            errors.cleaner,
            Cleaner.of(str(weight_array.name or "weights"), weight_array.variable),
            points.readers,
            np.array([*map(bool, predictor.pipelines), False]),
            tuple(len(item.labels) for item in strata),
            predictor.recipe.allows_missing_inputs,
        )
        is_pooled = bool({*points.groups.dims} & {*layout.pooled_dims})
        axes = Axes(predictor, len(predictor.pipelines) > 1 and is_pooled)
        return cls(errors, strata, reader, axes, columns)


@dataclass(frozen=True, eq=False)
class Request:
    rows: VerifiedRows
    source: Source
    columns: dict[Any, xr.Variable]  # that only the second pass needs
    events: Events | None
    has_rival: bool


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
    below: Any,
    forecast: object,
    weights: object,
) -> Request:
    """``observed`` are the clean observations, if the model knows their variable."""
    points, errors = bind_errors(predictor, ds, errors)
    has_events = thresholds is not None or below is not None
    if observed is None and (predictor.recipe.minds_sign or has_events):
        check_sign(predictor, ds, errors, forecast)
    rows = VerifiedRows.of(predictor, points, errors, dims, by, weights)
    columns, events = rivals.parts_of(predictor, points, errors, forecast), None
    if "forecast" in columns:  # a point without one cannot be scored
        rows.columns["forecast"] = columns.pop("forecast")
    columns["supported"] = predictor.supported(points).variable
    if observed is not None and predictor.links.transform:
        columns["observed"] = observed.variable
    if against is not None:
        columns["rival"] = rivals.crps_of(
            against, Verified(predictor, ds, errors, observed, forecast)
        )
    if has_events:
        target = predictor.schema.target
        stated, values = _deterministic(target, ds, errors.array, forecast)
        given = {"thresholds": thresholds, "below": below}
        events, by_point = Events.of(target, ds, errors.array, stated, given)
        columns |= by_point | {"deterministic": values.variable}
    constants = [p.skill.constant_sigma if p else np.nan for p in predictor.pipelines]
    source = FromModel(predictor, np.array(constants), list(columns), events)
    return Request(rows, source, columns, events, against is not None)


def _deterministic(
    target: Target, ds: xr.Dataset, errors: xr.DataArray, given: object
) -> tuple[xr.DataArray, xr.DataArray]:
    """The forecast as it was stated, and as clean numbers."""
    if (forecast := target.forecast if given is None else given) is None:
        raise ValueError(
            "Thresholds apply to the observed value, so verify needs the deterministic forecast "
            "too: forecast='<its name>', or forecast=0 for thresholds on the error itself."
        )
    stated, values = target.forecast_values(ds, forecast, errors)
    require_dims(stated, errors.dims, "forecast")
    return stated, values
