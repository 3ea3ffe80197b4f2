"""Check the arguments of ``verify``, and lay the data out as the columns of a table.

This is the first step of verification. A *column* is an ``xarray.Variable``, lazy if the data are,
that broadcasts against the errors. The two passes that follow read the columns piece by piece:
the first to choose blocks of time and bins of the inputs, and the second to score each point.
A *cell* is a part of the data that has its own scores in the report.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, weights_argument
from xar_uq._forecast.pairing import bind_errors, check_sign, layout_for
from xar_uq._forecast.predictor import Predictor
from xar_uq._samples.labels.valid_times import valid_time_ranks
from xar_uq._samples.schema import Points
from xar_uq._target.target import Target
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.lookup import Names, require_dims, with_labels_of
from xar_uq._verification import rivals
from xar_uq._verification.events import Events
from xar_uq._verification.planning import ConditioningAxes
from xar_uq._verification.point_scores import ModelScores, ScoreSource
from xar_uq._verification.reading import PieceReader
from xar_uq._verification.rival_errors import VerifiedModel
from xar_uq._verification.strata import Strata, strata_of


@dataclass(frozen=True, eq=False)
class VerifiedRows:
    """The points that a report covers, and the cells into which they go.

    Attributes
    ----------
    errors : Errors
        Observed − forecast, on the model's scale.
    strata : list of Strata
        How each variable in ``by=`` divides the points.
    reader : PieceReader
        Turns a piece of the columns into the points that can be scored.
    axes : ConditioningAxes
        The variables along which calibration is tested.
    columns : dict
        The columns that both passes read, by name.
    """

    errors: Errors
    strata: list[Strata]
    reader: PieceReader
    axes: ConditioningAxes
    columns: dict[Any, xr.Variable]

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
        """Lay out a model's inputs at some ``points``, with the errors broadcast over them.

        ``dims``, ``by`` and ``weights`` are as the user passed them to ``verify``: the dimensions
        to pool, the variables to group by, and the weights of the points.
        """
        ds = points.ds
        roles = predictor.schema.roles
        layout = layout_for(predictor, ds, errors.array, dims)
        # In an archive by issue time, blocks must be cut by valid time.
        labelled = roles.with_fitted_time_units(with_labels_of(ds, errors.array))
        layout = replace(layout, valid_ranks=valid_time_ranks(labelled, errors, layout, roles))
        strata = strata_of(ds, by, errors.array, layout)
        weight_array = weights_argument(ds, weights, errors.array)
        columns: dict[Any, xr.Variable] = {
            "error": errors.array.variable,
            "weight": weight_array.variable,
            "group": points.groups,
            **{("by", index): item.codes for index, item in enumerate(strata)},
            **{("input", index): variable for index, variable in enumerate(points.variables)},
        }
        reader = PieceReader(
            layout=layout,
            error_cleaner=errors.cleaner,
            weight_cleaner=Cleaner.of(str(weight_array.name or "weights"), weight_array.variable),
            input_readers=points.readers,
            is_fitted=np.array([*map(bool, predictor.pipelines), False]),
            strata_counts=tuple(len(item.labels) for item in strata),
            allows_missing_inputs=predictor.recipe.allows_missing_inputs,
        )
        has_groups = len(predictor.pipelines) > 1
        pools_group_dim = bool({*points.groups.dims} & {*layout.pooled_dims})
        axes = ConditioningAxes(predictor, pools_groups=has_groups and pools_group_dim)
        return cls(errors, strata, reader, axes, columns)


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that the two passes need to make a report."""

    rows: VerifiedRows
    source: ScoreSource  # gives each point's scores
    scoring_columns: dict[Any, xr.Variable]  # the columns that only the second pass reads
    events: Events | None  # the threshold events to score
    has_rival: bool  # whether the model is compared with another forecast


def build_request(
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
    """Turn the arguments of ``verify`` into a `Request`.

    Parameters
    ----------
    predictor : Predictor
        The fitted model.
    ds : xarray.Dataset
        Holds the model's inputs.
    errors : Errors
        Observed − forecast, on the model's scale (after any transform).
    dims : str, sequence of str or None
        The dimensions to pool, by default all.
    by : object
        The variables or groupers that divide the points into cells, or None.
    observed : xarray.DataArray or None
        The clean observations, if the model knows their variable.
    against : Predictor, xarray.DataArray or None
        A rival to compare with: a model, a deterministic forecast or an ensemble.
    thresholds, below : object
        The thresholds of the events "above" and "at or below", or None.
    forecast : object
        The deterministic forecast or its name, or None for the one named in fitting.
    weights : object
        The points' weights or their name, or None.
    """
    points, errors = bind_errors(predictor, ds, errors)
    has_events = thresholds is not None or below is not None
    if observed is None and (predictor.recipe.depends_on_error_sign or has_events):
        check_sign(predictor, ds, errors, forecast)
    rows = VerifiedRows.of(predictor, points, errors, dims, by, weights)

    columns = rivals.distribution_columns(predictor, points, errors, forecast)
    if "forecast" in columns:  # a point without one cannot be scored, as both passes must know
        rows.columns["forecast"] = columns.pop("forecast")
    columns["supported"] = predictor.supported(points).variable
    if observed is not None and predictor.links.transform:
        columns["observed"] = observed.variable
    if against is not None:
        verified = VerifiedModel(predictor, ds, errors, observed, forecast)
        columns["rival"] = rivals.rival_crps(against, verified)

    events = None
    if has_events:
        target = predictor.schema.target
        raw_forecast, clean_forecast = _deterministic_forecast(target, ds, errors.array, forecast)
        arguments = {"thresholds": thresholds, "below": below}
        events, threshold_columns = Events.of(target, ds, errors.array, raw_forecast, arguments)
        columns |= threshold_columns
        columns["deterministic"] = clean_forecast.variable

    constant_sigmas = [
        pipeline.skill.constant_sigma if pipeline else np.nan for pipeline in predictor.pipelines
    ]
    source = ModelScores(predictor, np.array(constant_sigmas), list(columns), events)
    return Request(rows, source, columns, events, has_rival=against is not None)


def _deterministic_forecast(
    target: Target, ds: xr.Dataset, errors: xr.DataArray, forecast: object
) -> tuple[xr.DataArray, xr.DataArray]:
    """The forecast as it was stated, and as clean numbers on the model's scale.

    ``forecast`` is the user's argument. If it is None, the forecast named in fitting is used.
    """
    if forecast is None:
        forecast = target.forecast
    if forecast is None:
        raise ValueError(
            "Thresholds apply to the observed value, so verify needs the deterministic forecast "
            "too: forecast='<its name>', or forecast=0 for thresholds on the error itself."
        )
    raw_forecast, clean_forecast = target.forecast_values(ds, forecast, errors)
    require_dims(raw_forecast, errors.dims, "forecast")
    return raw_forecast, clean_forecast
