"""``xar_uq.backtest``: verify `calibrate` on rows that none of its models has seen.

By default this is a rolling-origin evaluation with an expanding window (Tashman, 2000). The record
is cut into folds of issue time, and each is forecast by a model that was calibrated only on what
had been observed before it. With ``leave_out`` it is a grouped cross-validation instead. The scores
of every fold's points are pooled into one report, like that of `SigmaModel.verify`.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._arguments.matching import match_to_labels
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
from xar_uq._model.calibration.calibrate import calibrate, checked_options
from xar_uq._model.calibration.data_arguments import CalibrationArguments, read_arguments
from xar_uq._model.model import SigmaModel, predictor_of
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.lookup import Names, checked_dataset
from xar_uq._values.unwrapping import unwrapped
from xar_uq._verification.pooling import PooledScores
from xar_uq._verification.run import request_for_calibrated

Window = dict[Hashable, Any]  # integer indices along some dimensions, for isel
_CALIBRATE_ONLY = "members", "transform", "screen"  # the keywords of `calibrate` that `fit` lacks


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
    ds : xarray.Dataset or pandas.DataFrame
        The whole record of observations, forecasts and other inputs. It is never changed.
    observed : str
        The variable that holds the observations.
    forecast : str, sequence of str or None
        The variable that holds a single run or an ensemble, several such models to be blended, or
        None, as in `calibrate`.
    dims : str or sequence of str, optional
        The dimensions pooled as samples in fitting, by default all.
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
    by : str, xarray.DataArray, list or mapping, optional
        Score each distinct value apart, such as each ``"lead"``, as in `SigmaModel.verify`.
    thresholds, below : sequence of float or xarray.DataArray, optional
        Add the events "above the threshold" and "at or below it", which are scored and judged.
    against : SigmaModel, xarray.DataArray or str, optional
        Adds ``gain``, the fall in CRPS from a rival to the calibrated forecast. The rival is a
        model, a raw forecast or ensemble as an array or by name, or ``"climatology"``: each series'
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
    >>> options = {"inputs": "L", "backend": "spline"}
    >>> report = xar_uq.backtest(ds, "observed", "forecast", folds=2, against="forecast", **options)
    >>> report.fold_count.values, bool(report.gain_low > 0)
    (array([500, 500]), True)
    """
    fold_count = whole_number("folds", folds, 1)
    levels = _checked_levels(quantiles)
    fit_keywords = {name: value for name, value in options.items() if name not in _CALIBRATE_ONLY}
    fit_options = checked_options(dims, fit_keywords)
    with silenced():  # each fold gives the same warnings
        members = options.get("members")
        arguments = read_arguments(checked_dataset(ds), observed, forecast, members, fit_options)
        ds = arguments.ds
        observations = arguments.target.observations(ds)
        errors = arguments.target.errors_of(ds, observations)  # has every point's labels
        observed_at_points = observations.variable.compute().set_dims(errors.sizes)
    chronology = chronology_of(arguments)
    all_folds = _cut_folds(arguments, chronology, observed_at_points, fold_count, leave_out)

    rival = _find_rival(ds, arguments.arrange(against))
    climatology = None
    if rival is None and against is not None:
        climatology = Climatology.of(arguments, chronology, xr.DataArray(observed_at_points))
    verify_options = {"against": rival, "thresholds": thresholds, "below": below}
    verify_options = _align_arrays(verify_options, arguments)
    options = _align_arrays(options, arguments)

    scores = PooledScores(errors.sizes)
    all_quantiles = None
    with progress.progress_bar("Backtesting"):
        progress.expect(len(all_folds))
        for fold in all_folds:
            model = _calibrate_fold(arguments, fold, forecast, dims, options)
            window = {} if leave_out is not None else _hindcast_window(fold, chronology, arguments)
            part = ds.isel(window)
            is_scored = fold.is_forecast.isel(window, missing_dims="ignore")
            request = request_for_calibrated(
                predictor_of(model), part, **_cut_arrays(verify_options, window)
            )
            scores.add(request, window, is_scored)
            if climatology:
                rival_crps = _climatology_crps(climatology, fold, errors)
                scores.store(("rival", 0), rival_crps, {}, fold.is_forecast)
            if levels is not None:
                is_hindcast = fit_options.delay is not None
                values = model.predict(part, observed=is_hindcast).quantile(levels)
                all_quantiles = _store_quantiles(values, all_quantiles, errors, window, is_scored)
            progress.advance()

    # The points are scored already. The last fold's model only tells the report which inputs exist.
    predictor = predictor_of(model)
    with silenced():
        whole_request = request_for_calibrated(predictor, ds, by=arguments.arrange(by))
    report = labelling.with_fold_scores(scores.report(predictor, whole_request), scores, all_folds)
    if all_quantiles is not None:
        report = labelling.with_quantiles(report, all_quantiles)
    heading = labelling.heading(all_folds, leave_out, CLIMATOLOGY if climatology else against)
    report = Georeference.of(ds).completed(report)
    return report.assign_attrs(summary=f"{heading}\n{report.attrs['summary']}")


def _checked_levels(quantiles: ArrayLike | None) -> list[float] | None:
    """Return the argument ``quantiles`` as a flat list of probabilities, or None."""
    if quantiles is None:
        return None
    levels = np.ravel(quantiles)
    are_numbers = levels.dtype.kind in "fiu" and levels.size > 0
    if not (are_numbers and ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(
            f"quantiles must lie between 0 and 1, as [0.05, 0.95] do, not {quantiles!r}."
        )
    return levels.astype(float).tolist()


def _cut_folds(
    arguments: CalibrationArguments,
    chronology: Chronology,
    observed: xr.Variable,
    count: int,
    leave_out: Hashable,
) -> list[Fold]:
    """Cut ``count`` folds forward in time, or at most so many by the labels of ``leave_out``."""
    is_observed = observed.notnull()
    if leave_out is None:
        return list(forward_folds(chronology, is_observed, count))
    return list(left_out_folds(arguments, chronology, is_observed, leave_out, count))


def _find_rival(ds: xr.Dataset, against: object) -> Predictor | xr.DataArray | None:
    """Return the model or the raw forecast that the argument ``against`` stands for.

    The result is None for no rival, and for "climatology" unless a variable has that name.
    """
    if isinstance(against, SigmaModel):
        return predictor_of(against)
    if against is None or isinstance(against, xr.DataArray):
        return against
    if not isinstance(against, Hashable):
        raise ValueError(
            "against must be a model, a DataArray, a variable's name or 'climatology', not "
            f"{type(against).__name__}."
        )
    if against in ds.variables:
        return ds[against]
    if against == CLIMATOLOGY:
        return None
    raise unknown_name_error("variable for against", against, [*ds.data_vars, CLIMATOLOGY])


def _align_arrays(keywords: Mapping[str, Any], arguments: CalibrationArguments) -> dict[str, Any]:
    """Order each DataArray among some keywords as the Dataset is, so both can be cut by index."""
    aligned = dict(keywords)
    for name, value in keywords.items():
        if isinstance(value, xr.DataArray):
            aligned[name] = match_to_labels(arguments.arrange(value), arguments.ds, name)
    return aligned


def _cut_arrays(keywords: Mapping[str, Any], window: Window) -> dict[str, Any]:
    """Cut each DataArray among some keywords to a window."""
    cut = dict(keywords)
    for name, value in keywords.items():
        if isinstance(value, xr.DataArray):
            cut[name] = value.isel(window, missing_dims="ignore")
    return cut


def _window_around(mask: xr.Variable) -> Window:
    """Return, along each dimension, the indices at which a mask is ever true."""
    window = {}
    for dim in mask.dims:
        other_dims = [other for other in mask.dims if other != dim]
        window[dim] = np.flatnonzero(mask.any(other_dims))
    return window


def _hindcast_window(fold: Fold, chronology: Chronology, arguments: CalibrationArguments) -> Window:
    """Return a forward fold's times, and any before them whose errors its model has yet to see."""
    time_dim = arguments.roles.time_axis.dim
    last_issue = chronology.issued.where(fold.is_forecast).max()
    is_unseen = ~fold.is_training & (chronology.issued <= last_issue)
    window = _window_around(is_unseen | fold.is_forecast)
    return {time_dim: window[time_dim]}


def _calibrate_fold(
    arguments: CalibrationArguments,
    fold: Fold,
    forecast: Any,
    dims: Any,
    options: Mapping[str, Any],
) -> SigmaModel:
    """Call `calibrate`, with the user's arguments, on one fold's training points.

    Those need not fill a rectangle, as long leads are observed later than short ones. So the data
    are cut to the window around them, and every other observation in it is masked.
    """
    observed = arguments.target.observed
    window = _window_around(fold.is_training)
    ds = arguments.ds.isel(window)
    is_training = fold.is_training.isel(window)
    if not is_training.all():
        stored = unwrapped(ds.variables[observed])
        masked = stored.where(is_training)
        variable = xr.Variable(masked.dims, masked.data, stored.attrs, stored.encoding)
        ds = ds.assign({observed: variable})
    try:
        model = calibrate(ds, observed, forecast, dims, **_cut_arrays(options, window))
    except ValueError as error:
        raise ValueError(
            f"The fold that forecasts {fold.description} has no model. {error}"
        ) from error
    predictor = predictor_of(model)
    # A later fold may be the first to meet a category, such as a new cycle of a model.
    return SigmaModel(replace(predictor, schema=replace(predictor.schema, takes_new_labels=True)))


def _climatology_crps(climatology: Climatology, fold: Fold, template: xr.DataArray) -> xr.Variable:
    """Score the climatology on one fold. The result has the ``template``'s shape, of all points."""
    is_training = fold.is_training.set_dims(template.sizes).values.ravel()
    is_forecast = fold.is_forecast.set_dims(template.sizes).values.ravel()
    crps = climatology.crps(is_training, is_forecast)
    return xr.Variable(template.dims, crps.reshape(template.shape))


def _store_quantiles(
    fold_quantiles: xr.DataArray,
    all_quantiles: xr.DataArray | None,
    template: xr.DataArray,
    window: Window,
    is_scored: xr.Variable,
) -> xr.DataArray:
    """Write one fold's quantiles into those of the whole record, and return the latter.

    Parameters
    ----------
    fold_quantiles : (quantile, *window)
        From the fold's model, at every point of the window.
    all_quantiles : (quantile, *template.dims)
        Changed in place. For the first fold it is None, and starts as NaN.
    template
        An array with the dimensions and coordinates of all the points.
    window, is_scored
        The part of the record that was forecast, and the points in it that belong to the fold.
    """
    if all_quantiles is None:
        dim = fold_quantiles.dims[0]
        shape = fold_quantiles.sizes[dim], *template.shape
        empty = np.full(shape, np.nan).astype(fold_quantiles.dtype)
        dims = dim, *template.dims
        all_quantiles = xr.DataArray(empty, template.coords, dims, attrs=fold_quantiles.attrs)
        all_quantiles = all_quantiles.assign_coords({dim: fold_quantiles[dim].variable})
    earlier = all_quantiles.variable[window]
    all_quantiles.variable[window] = fold_quantiles.variable.compute().where(is_scored, earlier)
    return all_quantiles
