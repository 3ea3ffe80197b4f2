"""``xar_uq.fit``, and the fitting function that it shares with `calibrate`.

With f the deterministic forecast and x the inputs, an observation y is modelled as

    y = f + m(x) + σ(x) z,    z ~ F

By default the centre m is zero and F is Gaussian. σ(x) minimises the Accuracy-Reliability (AR)
cost, a weighted sum of the CRPS and a reliability score (Camporeale, Chu, Agapitov and Bortnik,
2019). This module only drives a fit: it turns the Dataset into rows, takes each group's rows
through the stages that learn m, σ and F, and warns of what went badly. A group is a label, along
the dimensions that are not pooled, that gets a model of its own.

A *series* is one run of errors through time, such as a station's at one lead.
"""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._backends.contract import Backend
from xar_uq._base import progress
from xar_uq._base.errors import warn
from xar_uq._base.memory import require_memory
from xar_uq._base.threads import single_threaded_blas
from xar_uq._dependence.copula import Copula, group_scores
from xar_uq._forecast import notices
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._model import formulas
from xar_uq._model.installation import warn_if_slow
from xar_uq._model.model import SigmaModel
from xar_uq._roles.assignment import Assignment
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._samples.preparation import prepare
from xar_uq._stages.contract.options import (
    FEWEST_ROWS,
    MAX_ROWS,
    Missing,
    Options,
    ShapeName,
    StepSize,
)
from xar_uq._stages.learning import (
    GroupResult,
    HeldOutRows,
    NothingToFitError,
    learn,
)
from xar_uq._target.possible import PossibleValues
from xar_uq._target.target import Target
from xar_uq._values.lookup import Names, checked_dataset

_REFIT_BYTES = 4000  # the least memory that one refit takes: its backend's state and its task

BoundsArgument = tuple[float | None, float | None] | None
DelayArgument = str | float | datetime.timedelta | np.timedelta64 | xr.DataArray | None


@takes_pandas
def fit(
    ds: Data,
    errors: Hashable | xr.DataArray,
    dims: Names | None = None,
    *,
    inputs: Names | None = None,
    periodic: Mapping[str, float | None] | None = None,
    weights: Hashable | xr.DataArray | None = None,
    backend: str | Backend = "auto",
    bias: bool = False,
    shape: ShapeName = "gaussian",
    beta: float | None = None,
    seed: int = 0,
    max_rows: int = MAX_ROWS,
    time: Hashable = None,
    delay: DelayArgument = None,
    series: Names | None = None,
    missing: Missing = "drop",
    forecast: Hashable = None,
    bounds: BoundsArgument = None,
    step: StepSize = "auto",
    joint: bool | Sequence[str] = False,
    local: bool = False,
    refits: int | None = None,
) -> SigmaModel:
    """Learn σ(x) from a model's past errors by minimising the AR cost.

    σ is the spread of the errors, and x the inputs. The Accuracy-Reliability (AR) cost is a
    weighted sum of the CRPS and a reliability score. Nothing else is learned unless an option asks
    for it; `calibrate` chooses those options from the data.

    Parameters
    ----------
    ds : xarray.Dataset or pandas.DataFrame
        Holds the inputs. It is never changed. A DataFrame has one row for each point.
    errors : str or xarray.DataArray
        Observed − forecast: a variable's name, or an array with the same labels as ``ds``.
    dims : str or sequence of str, optional
        The dimensions pooled as samples, by default all. Every other dimension of the errors
        gets one model per label.
    inputs : str or sequence of str, optional
        The variables or coordinates that σ depends on; strings and booleans are categories,
        and ``[]`` gives a constant σ. By default, the numeric ones that vary along ``dims``,
        except the errors, the weights, times, ids, row counters and any that reproduce the errors.
        The printed model says why each was left out.
    periodic : mapping of str to float or None, optional
        Periods by input. MLT (24) and CF longitudes (360) are periodic unless set to ``None``.
    weights : str or xarray.DataArray, optional
        Non-negative sample weights, such as cell areas.
    backend : str or Backend
        A name from `backends`, or a backend object.
    bias : bool
        Also learn the errors' centre. σ is then the spread about it.
    shape : {"gaussian", "empirical", "varying"}
        With ``"empirical"``, probabilities come from held-out standardised errors. With
        ``"varying"``, their skew and tails also depend on the inputs, if the data bear that out.
    beta : float, optional
        The weight of CRPS against reliability, for errors scaled to about unit size; 1 is
        CRPS alone. By default the two terms count equally.
    seed : int
        The same seed gives the same fit.
    max_rows : int
        A group with more usable rows is fitted on a seeded sample of this many, spread over
        the whole record.
    time : str, optional
        The variable or dimension that orders the rows, so that whole stretches of time can be
        held out. It may have several dimensions, as the valid time on (issue time, lead) has. By
        default it is guessed; the printed model shows the time axis that was used.
    delay : str, timedelta, float or xarray.DataArray, optional
        Learn from recent errors too. It is how old an error must be before a forecast may use it:
        a duration such as ``"6h"``, a number if the time variable holds numbers, or a name or array
        of durations such as the lead. With zero, any earlier error may be used. Recent errors move
        σ and a learned shape, and with ``bias`` the centre.
    series : str or sequence of str, optional
        In a long table, the columns that tell series apart, such as the station. By default they
        are those that make the rows of one time unique; ``[]`` says that there is one series. Each
        position along the errors' other dimensions is a series already.
    missing : {"drop", "learn"}
        With ``"learn"``, rows that lack some inputs are fitted and forecast from the rest.
    forecast : str, optional
        The name of the deterministic forecast. The model remembers it for ``verify``.
    bounds : (float or None, float or None), optional
        The least and greatest possible observation, such as ``(0, None)`` for rain. It needs
        ``forecast``. Probability beyond a bound sits on it.
    step : float, "auto" or None
        The size of the steps in which observations are reported, as 1/3 for Kp, or None if they are
        continuous. It needs ``forecast``. By default coarse steps are found in the data.
    joint : bool or list of str
        Also learn how errors move together in time and between series, for `Forecast.scenarios`.
        A list names the variables along which the correlation falls with distance, such as
        ``["time", "L", "MLT"]``, so that fields can be drawn at positions that were never
        observed. True uses latitude and longitude for that, if there are any.
    local : bool
        Also give each series its own correction to σ and, with ``bias``, its own offset and slopes,
        drawn toward the pooled model as far as its data are few. A new series gets the pooled
        model with a wider σ.
    refits : int, optional
        How many more fits to keep, each with other weights on the blocks of time, for error bars
        on σ, the centre and a formula's parameters. Twenty or thirty are enough.

    Returns
    -------
    SigmaModel
        Print it to see what the fit understood and found.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.G(5000)
    >>> model = xar_uq.fit(ds, "error", inputs="x")
    >>> bool(abs(model.sigma(ds) / ds.true_sigma - 1).max() < 0.15)
    True
    """
    options = Options.checked(locals())
    target = Target(forecast=options.forecast, possible=PossibleValues(options.bounds or Bounds()))
    with progress.progress_bar("Fitting σ"):
        result = fit_predictor(checked_dataset(ds), errors, target, options)
        return SigmaModel(result.predictor)


class FitResult(NamedTuple):
    """A fitted model's contents, and its cross-validated forecasts of the training rows.

    Attributes
    ----------
    predictor
        Everything that the model needs to forecast.
    held_out
        For each group, a sample of its rows with what was forecast by fits that did not see them.
        An entry is None if the group was not fitted, or its rows have no deterministic forecast.
    """

    predictor: Predictor
    held_out: list[HeldOutRows | None]


def fit_predictor(
    ds: xr.Dataset,
    errors: object,
    target: Target,
    options: Options,
    roles: Assignment | None = None,
    *,
    is_candidate: bool = False,
) -> FitResult:
    """Fit every group of a Dataset. Every model is made by this function.

    Parameters
    ----------
    ds
        The training data.
    errors
        Observed − forecast, as a name or a DataArray; None if ``target`` names the observations.
    target
        What is forecast. The model's bounds and deterministic forecast are taken from here.
    options
        The checked keywords of `fit`.
    roles
        What each variable and dimension is, if that has been worked out already.
    is_candidate
        Whether this is a quick fit by which `calibrate` cross-validates a choice.
    """
    with single_threaded_blas:
        data = prepare(ds, errors, target, options, roles)
        recipe = replace(data.recipe, is_candidate=is_candidate)
        layout = data.collector.layout
        rows_seen = recipe.group_count * layout.rows_per_cell
        refits = (recipe.refits or 0) * recipe.group_count
        require_memory(refits * _REFIT_BYTES, f"{refits:,} refits", "Twenty or thirty are enough.")
        warn_if_slow(recipe.backend.name, rows_seen)

        unfitted_backend = recipe.backend.unfitted_copy()
        dependence = group_scores if recipe.joint else None
        learner = partial(learn, recipe, in_parallel=data.in_parallel, dependence=dependence)
        results = data.map_groups(learner)

        snapshots = [snapshot for result in results for snapshot in result.snapshots]
        recipe.backend.check_state(snapshots, unfitted_backend)
        _report_unfitted_groups(results, data.error_name, layout.rows_per_cell)
        _warn_of_random_folds(results, layout.time_axis.description)
        copula = None
        if recipe.joint:
            copula = Copula.of(recipe, [result.dependence for result in results])

    pipelines = tuple(result.pipeline for result in results)
    recipe = replace(recipe, sites=None)  # only learning needs the stations' positions
    rows_usable = sum(result.usable for result in results if result.pipeline)
    predictor = Predictor(data.schema, recipe, pipelines, rows_seen, rows_usable, copula)
    notices.warn_after_update(predictor)
    _warn_of_undetermined_parameters(predictor)
    return FitResult(predictor, [result.held_out for result in results])


def _report_unfitted_groups(
    results: list[GroupResult], error_name: str, rows_per_group: int
) -> None:
    """Raise if no group could be fitted, and warn if only some could."""
    failed = [result for result in results if result.pipeline is None]
    if len(failed) == len(results):
        where = " in any group; in the fullest" if len(results) > 1 else ""
        fullest = max(failed, key=lambda result: result.usable)
        raise NothingToFitError(
            f"Cannot fit {error_name!r}{where}: {fullest.fault}. Of the {rows_per_group} rows, "
            "those with a missing error, input or weight are left out. Pool more dimensions, drop "
            "inputs that are often missing, or check how the errors were computed."
        )
    if failed:
        warn(
            f"{len(failed)} of {len(results)} groups have fewer than {FEWEST_ROWS} usable rows "
            "or no spread in their errors. Their σ is NaN."
        )


def _warn_of_random_folds(results: list[GroupResult], time_description: str) -> None:
    """Warn if any group was cross-validated on random rows instead of blocks of time."""
    count = sum(result.random_folds for result in results)
    if not count:
        return
    where = f" in {count} of {len(results)} groups" if len(results) > 1 else ""
    warn(
        f"The usable rows{where} have too few distinct times ({time_description}) to hold out "
        "blocks of time, so the folds are random. If neighbouring errors are correlated, the model "
        "may overfit and its held-out skill is too high. Name a finer time variable with time=."
    )


def _warn_of_undetermined_parameters(predictor: Predictor) -> None:
    """Warn if a parameter of the user's formula for σ ended on a bound or has no effect."""
    faults = formulas.describe_faults(predictor)
    if faults:
        warn(
            f"In the formula for σ, {faults}. The data do not determine such a value, so do not "
            "quote it. Try another p0 or other bounds, or fix the parameter with equal bounds."
        )
