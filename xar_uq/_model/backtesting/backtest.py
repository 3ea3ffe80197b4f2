"""``xar_uq.backtest``."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._arguments.matching import matched
from xar_uq._base import progress
from xar_uq._base.checks import whole_number
from xar_uq._base.errors import silenced, unknown_name_error
from xar_uq._forecast.predictor import Predictor
from xar_uq._model.backtesting import labelling
from xar_uq._model.backtesting.climatology import Climatology
from xar_uq._model.backtesting.folds import (
    Chronology,
    Fold,
    chronology_of,
    forward_folds,
    left_out_folds,
)
from xar_uq._model.backtesting.labelling import CLIMATOLOGY
from xar_uq._model.calibration import reading
from xar_uq._model.calibration.calibrate import calibrate, checked_options
from xar_uq._model.model import SigmaModel, predictor_of
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.lookup import Names, checked_dataset
from xar_uq._values.unwrapping import unwrapped
from xar_uq._verification.pooling import PooledScores
from xar_uq._verification.run import request_for

Window = dict[Hashable, Any]  # positions along some dimensions
_OF_CALIBRATE = "members", "transform", "screen"  # its keywords that `fit` lacks


@takes_pandas
def backtest(
    ds: Data,
    observed: Hashable,
    forecast: Names | None,
    dims: Names | None = None,
    *,
    folds: int = 5,
    leave_out: Hashable = None,
    quantiles: ArrayLike | None = None,
    by: Any = None,
    thresholds: ArrayLike | None = None,
    below: ArrayLike | None = None,
    against: SigmaModel | xr.DataArray | Hashable = None,
    **options: Any,
) -> xr.Dataset:
    """Report how `calibrate` would have done, on rows that each of its models never saw.

    Parameters
    ----------
    ds, observed, forecast, dims
        As in `calibrate`.
    folds : int
        The last two thirds of the record are cut into this many stretches of issue time; with one
        fold, the last half. Each stretch is forecast by a model that was calibrated, its choices
        included, on the rows whose observations were known before the stretch began.
    leave_out : str, optional
        Cross-validate instead: leave out the labels of this variable in turn, such as
        ``"time.year"`` or ``"station"``, in at most ``folds`` groups. Later rows then train too.
    quantiles : sequence of float, optional
        Also return these quantiles of every point, as the variable ``quantiles``. They are NaN
        where a point was never forecast.
    by, thresholds, below
        As in `SigmaModel.verify`.
    against : SigmaModel, xarray.DataArray or str, optional
        As in `SigmaModel.verify`, or a variable's name, or ``"climatology"``: each series'
        observations at that time of year, among the fold's training rows.
    **options
        Any keyword of `calibrate`. ``weights`` count in fitting, and not in the report.

    Returns
    -------
    xarray.Dataset
        A report as `SigmaModel.verify` gives, on all the folds together. It also has
        ``fold_crps``, ``fold_coverage`` (of the 90 % interval) and ``fold_count``, along ``fold``.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(1500)
    >>> report = xar_uq.backtest(
    ...     ds, "observed", "forecast", folds=2, against="forecast", inputs="L", backend="spline"
    ... )
    >>> report.fold_count.values, bool(report.gain_low > 0)
    (array([500, 500]), True)
    """
    count, levels = whole_number("folds", folds, 1), _checked_levels(quantiles)
    of_fit = checked_options(dims, {k: v for k, v in options.items() if k not in _OF_CALIBRATE})
    with silenced():  # each fold warns of the same
        found = reading.read(
            checked_dataset(ds), observed, forecast, options.get("members"), of_fit
        )
        ds, target = found.ds, found.target
        observations = target.observations(ds)
        errors = target.errors_of(ds, observations)
        truth = observations.variable.compute().set_dims(errors.sizes)
    chronology = chronology_of(found)
    if leave_out is None:
        cuts = list(forward_folds(chronology, truth.notnull(), count))
    else:
        cuts = list(left_out_folds(found, chronology, truth.notnull(), leave_out, count))

    rival = _rival(ds, found.arranged(against))
    is_climatology = rival is None and against is not None
    climate = Climatology.of(found, chronology, xr.DataArray(truth)) if is_climatology else None
    judging = {"against": rival, "thresholds": thresholds, "below": below}
    judging, options = (_arranged(arguments, found) for arguments in (judging, options))
    scores, kept = PooledScores(errors.sizes), None
    with progress.shown("Backtesting"):
        progress.expect(len(cuts))
        for fold in cuts:
            model = _calibrated(found, fold, forecast, dims, options)
            window = {} if leave_out is not None else _since_training(fold, chronology, found)
            part, chosen = ds.isel(window), fold.is_forecast.isel(window, missing_dims="ignore")
            request = request_for(predictor_of(model), part, **_within(judging, window))
            scores.add(request, window, chosen)
            if climate:
                masks = (mask.set_dims(errors.sizes).values.ravel() for mask in fold[:2])
                crps = xr.Variable(errors.dims, climate.crps(*masks).reshape(errors.shape))
                scores.keep(("rival", 0), crps, {}, fold.is_forecast)
            if levels is not None:
                values = model.predict(part, observed=of_fit.delay is not None).quantile(levels)
                kept = _kept(values, kept, errors, window, chosen)
            progress.advance()

    predictor = predictor_of(model)
    with silenced():
        whole = request_for(predictor, ds, by=found.arranged(by))
    report = labelling.with_folds(scores.report(predictor, whole), scores, cuts)
    if kept is not None:
        report = labelling.with_quantiles(report, kept)
    heading = labelling.heading(cuts, leave_out, CLIMATOLOGY if is_climatology else against)
    report = Georeference.of(ds).completed(report)
    return report.assign_attrs(summary=f"{heading}\n{report.attrs['summary']}")


def _checked_levels(quantiles: ArrayLike | None) -> list[float] | None:
    if quantiles is None:
        return None
    levels = np.ravel(quantiles)
    if (
        levels.dtype.kind not in "fiu"
        or not levels.size
        or not ((levels >= 0) & (levels <= 1)).all()
    ):
        raise ValueError(
            f"quantiles must lie between 0 and 1, as [0.05, 0.95] do, not {quantiles!r}."
        )
    return levels.astype(float).tolist()


def _rival(ds: xr.Dataset, against: object) -> Predictor | xr.DataArray | None:
    """None for the climatology too. A variable of that name is preferred to it."""
    if isinstance(against, SigmaModel):
        return predictor_of(against)
    if against is None or isinstance(against, xr.DataArray):
        return against
    if not isinstance(against, Hashable):
        raise ValueError(
            "against must be a model, a DataArray, a variable's name or 'climatology', not "
            f"{type(against).__name__}."
        )
    if against == CLIMATOLOGY and against not in ds.variables:
        return None
    if against not in ds.variables:
        raise unknown_name_error("variable for against", against, [*ds.data_vars, CLIMATOLOGY])
    return ds[against]


def _arranged(arguments: Mapping[str, Any], found: reading.CalibrationArguments) -> dict[str, Any]:
    """With each array in the order of the Dataset's labels, so that both can be cut by position."""
    return {
        name: matched(found.arranged(value), found.ds, name)
        if isinstance(value, xr.DataArray)
        else value
        for name, value in arguments.items()
    }


def _within(arguments: Mapping[str, Any], window: Window) -> dict[str, Any]:
    return {
        name: value.isel(window, missing_dims="ignore")
        if isinstance(value, xr.DataArray)
        else value
        for name, value in arguments.items()
    }


def _window(mask: xr.Variable) -> Window:
    """Along each dimension, the positions at which a mask is ever true."""
    return {dim: np.flatnonzero(mask.any([d for d in mask.dims if d != dim])) for dim in mask.dims}


def _since_training(
    fold: Fold, chronology: Chronology, found: reading.CalibrationArguments
) -> Window:
    """The fold's rows, and before them any whose errors the model has yet to take in."""
    issued, dim = chronology.issued, found.roles.time_axis.dim
    is_needed = ~fold.trains & (issued <= issued.where(fold.is_forecast).max())
    return {dim: _window(is_needed | fold.is_forecast)[dim]}


def _calibrated(
    found: reading.CalibrationArguments,
    fold: Fold,
    forecast: Any,
    dims: Any,
    options: Mapping[str, Any],
) -> SigmaModel:
    """On the fold's training rows. Other observations among those rows are masked."""
    window, name = _window(fold.trains), found.target.observed
    ds, trains = found.ds.isel(window), fold.trains.isel(window)
    if not trains.all():
        stored = unwrapped(ds.variables[name])
        masked = stored.where(trains)
        ds = ds.assign({name: xr.Variable(masked.dims, masked.data, stored.attrs, stored.encoding)})
    try:
        predictor = predictor_of(calibrate(ds, name, forecast, dims, **_within(options, window)))
    except ValueError as error:
        raise ValueError(
            f"The fold that forecasts {fold.description} has no model. {error}"
        ) from error
    # A later fold may be the first to meet a category, such as a new cycle of a model.
    return SigmaModel(replace(predictor, schema=replace(predictor.schema, takes_new_labels=True)))


def _kept(
    quantiles: xr.DataArray,
    so_far: xr.DataArray | None,
    points: xr.DataArray,
    window: Window,
    chosen: xr.Variable,
) -> xr.DataArray:
    """The quantiles of all the points, with those that one more fold has forecast."""
    if so_far is None:
        dim = quantiles.dims[0]
        empty = np.full((quantiles.sizes[dim], *points.shape), np.nan).astype(quantiles.dtype)
        so_far = xr.DataArray(empty, points.coords, (dim, *points.dims), attrs=quantiles.attrs)
        so_far = so_far.assign_coords({dim: quantiles[dim].variable})
    so_far.variable[window] = quantiles.variable.compute().where(chosen, so_far.variable[window])
    return so_far
