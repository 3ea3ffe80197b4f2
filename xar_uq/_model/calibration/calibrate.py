"""``xar_uq.calibrate``: post-process a forecast, with the options chosen from the data.

The model is that of `fit`, y = f + m(x) + σ(x) z, with the deterministic forecast f and any
ensemble's spread among the inputs x. It is nearest to ensemble model output statistics (Gneiting,
Raftery, Westveld and Goldman, 2005), with learned curves for the centre m and the spread σ. This
module takes these steps, each of which has a module of its own:

1. Read the arguments, and work out what each variable is.
2. Screen the observations, and find their bounds.
3. Learn a blend, if there are several forecast models.
4. Choose the transform, and whether to learn a centre and a shape, by cross-validating
   *candidates*: quick fits to a sample of the rows.
5. Fit, and check the held-out forecasts against the observations. If this *last check* fails under
   a transform that was chosen, fit again without it.

The reason for each choice is kept as text, which the printed model shows and its file saves.

A *series* is one run of errors through time, such as a station's at one lead.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

from xar_uq._base import progress
from xar_uq._base.checks import true_or_false
from xar_uq._base.errors import silenced, unknown_name_error, warn
from xar_uq._base.threads import single_threaded_blas
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.transforms import TRANSFORMS
from xar_uq._model.calibration import blending, choosing
from xar_uq._model.calibration.choosing import Choice, TransformChoice
from xar_uq._model.calibration.cross_validation import CrossValidation
from xar_uq._model.calibration.data_arguments import CalibrationArguments, read_arguments
from xar_uq._model.calibration.held_out import HeldOutForecast
from xar_uq._model.calibration.last_check import disagreements
from xar_uq._model.calibration.target_evidence import (
    TargetEvidence,
    gather_evidence,
    require_transformable,
    with_bounds_of_a_fraction,
)
from xar_uq._model.fit import fit_predictor
from xar_uq._model.model import SigmaModel
from xar_uq._model.summary import CHECK
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._stages.contract.options import Options
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.recalibration.stage import LevelRecalibration
from xar_uq._stages.series_effects.spread import LocalSpread
from xar_uq._stages.shape.stage import Shape
from xar_uq._target.target import Target
from xar_uq._values.lookup import Names, as_names, checked_dataset

# The defaults that differ from those of `fit`. `local` is on so that series= is accepted; it is
# settled once the series are known.
_DEFAULTS = {"missing": "learn", "local": True}


@takes_pandas
def calibrate(
    ds: Data,
    observed: Hashable,
    forecast: Names | None,
    dims: Names | None = None,
    *,
    members: Names | None = None,
    transform: str | None = "auto",
    screen: bool = True,
    **options: Any,
) -> SigmaModel:
    """Learn the best calibrated forecast from past forecasts and observations.

    The printed model lists what was chosen. Its methods need no names, and all but `sigma`, `bias`
    and their maps are in the observation's units.

    Parameters
    ----------
    ds : xarray.Dataset or pandas.DataFrame
        Holds the observations, the forecast and any other inputs. It is never changed. A DataFrame
        has one row for each point.
    observed : str
        The variable that holds the observations.
    forecast : str, sequence of str or None
        The variable that holds a single run or an ensemble. It is always an input. Several names
        are competing models, which are blended; any of them may be missing on any row. With None,
        the result is the distribution of the observations given the inputs.
    dims : str or sequence of str, optional
        The dimensions pooled as samples, by default all. Every other gets one model per label.
    members : str or sequence of str, optional
        The dimensions, or the columns of a long table, that hold the forecast's members or its
        percentiles. By default they are those that the observations lack, other than leads.
        ``[]`` says that there are none.
    transform : {"auto", "log10", "sqrt", "logit", None}
        The scale on which errors are modelled. The logit is for a quantity between two bounds that
        it does not reach.
    screen : bool
        Whether to leave out, with a warning, observations that cannot be right: undeclared fill
        values and the readings of a stuck instrument.
    **options
        Any keyword of `fit`, which is then obeyed. They are listed below, and `fit` describes each
        in full. ``delay`` and ``joint`` are never guessed.

    Returns
    -------
    SigmaModel
        Its ``predict(ds)`` gives the forecast distribution for new data.

    Other Parameters
    ----------------
    inputs : str or sequence of str
        What the errors depend on besides the forecast; by default the other numeric variables.
    periodic : mapping of str to float or None
        The period of each input that is an angle.
    weights : str or xarray.DataArray
        Non-negative sample weights, such as cell areas.
    bias : bool
        Whether to learn the errors' centre; by default chosen from the data.
    shape : {"gaussian", "empirical", "varying"}
        The errors' distribution about their centre; by default chosen from the data.
    bounds : (float or None, float or None) or None
        The least and greatest possible observation, in its own units; by default found in the data.
        A bound that the observations do not reach gets no probability of its own.
    step : float, "auto" or None
        The steps in which observations are reported; by default coarse ones are found.
    local : bool
        Whether each series gets corrections of its own; by default it does if there are several.
    missing : {"learn", "drop"}
        By default, rows that lack some inputs are fitted and forecast from the rest.
    time : str
        The variable or dimension that orders the rows; by default it is guessed.
    series : str or sequence of str
        In a long table, the columns that tell series apart, such as the station.
    delay : str, timedelta, float or xarray.DataArray
        Learn from recent errors too, once they are this old, as in ``"6h"`` or ``"lead"``.
    joint : bool or list of str
        Also learn how errors move together, for `Forecast.scenarios`.
    refits : int
        How many more fits to keep, for error bars on σ and the centre.
    backend : str or Backend
        The learner: a name from `backends`, or a backend object.
    beta : float
        The weight of CRPS against reliability in the cost; by default they count equally.
    seed : int
        The same seed gives the same fit.
    max_rows : int
        The most rows to fit in each group.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(1000)[["observed", "forecast", "L"]]
    >>> ds = ds.assign(observed=10**ds.observed, forecast=10**ds.forecast)
    >>> model = xar_uq.calibrate(ds, "observed", "forecast", inputs="L", backend="spline")
    >>> model.options["transform"], bool(model.predict(ds).quantile(0.001).min() > 0)
    ('log10', True)
    """
    fit_options = checked_options(dims, options)
    _check_transform_name(transform)
    with progress.progress_bar("Fitting σ"), single_threaded_blas:
        arguments = read_arguments(checked_dataset(ds), observed, forecast, members, fit_options)
        evidence = gather_evidence(
            arguments.ds,
            arguments.target,
            arguments.options,
            arguments.roles,
            bounds_are_stated="bounds" in options,
            transform=transform,
            screen=true_or_false("screen", screen),
        )
        evidence = blending.with_blend(evidence, arguments, transform)
        predictor = _choose_and_fit(evidence, arguments, transform, user_options=options)
    # These are kept so that `SigmaModel.options` can repeat the fit.
    stated = {**predictor.schema.stated, "no_members": arguments.may_have_members, "screen": screen}
    return SigmaModel(replace(predictor, schema=replace(predictor.schema, stated=stated)))


def checked_options(dims: Names | None, options: Mapping[str, Any]) -> Options:
    """Check the user's keywords of `fit`, and fill in the defaults of `calibrate`.

    The result's ``forecast`` is a placeholder, which lets bounds and steps pass their checks.
    """
    keywords = [field.name for field in fields(Options)]
    for name in options.keys() - keywords:
        raise TypeError(*unknown_name_error("option of calibrate called", name, keywords).args)
    return Options.checked(_DEFAULTS | dict(options) | {"dims": dims, "forecast": "forecast"})


def _check_transform_name(transform: object) -> None:
    """Raise unless the argument ``transform`` is None, "auto" or the name of a transform."""
    is_name = isinstance(transform, str) and transform in (*TRANSFORMS, "auto")
    if transform is not None and not is_name:
        raise unknown_name_error("choice of transform=", transform, [*TRANSFORMS, "auto", None])


class _Attempt(NamedTuple):
    """A full fit on one scale, with its choices and the result of its last check."""

    predictor: Predictor
    reasons: dict[str, str]  # for each option that was chosen, its value and why
    faults: list[str]  # the gross disagreements that the last check found


def _choose_and_fit(
    evidence: TargetEvidence,
    arguments: CalibrationArguments,
    transform: str | None,
    user_options: Mapping[str, Any],
) -> Predictor:
    """Choose the options that the user left open, fit, and drop a chosen transform that fails.

    ``transform`` is the user's argument, and ``user_options`` are the keywords that were passed.
    """
    if transform is not None and transform != "auto":
        if TRANSFORMS[transform].needs_both_bounds and "bounds" not in user_options:
            evidence = with_bounds_of_a_fraction(evidence)
        require_transformable(transform, evidence, arguments.options)
    validation = None
    all_are_stated = {"bias", "shape", "bounds"} <= user_options.keys()
    if transform == "auto" or not all_are_stated:
        options = _with_forecast_as_input(arguments.options, evidence.target)
        validation = CrossValidation.of(evidence.ds, evidence.target, options, arguments.roles)
    evidence, scale, fallback = choosing.choose_transform(
        validation, evidence, transform, arguments.options
    )

    attempt = _fit_on_scale(evidence, arguments, validation, scale, user_options)
    if attempt.faults and fallback and scale.target.transform:
        reason = f"None, as under {scale.target.transform.name!r} {attempt.faults[0]}"
        fallback = fallback._replace(reason=reason)
        with silenced():  # the first fit has given the same warnings
            second_attempt = _fit_on_scale(evidence, arguments, validation, fallback, user_options)
        if len(second_attempt.faults) <= len(attempt.faults):
            attempt = second_attempt

    verdict = _report_last_check(attempt, user_options)
    return _with_reasons(attempt.predictor, attempt.reasons | {CHECK: verdict})


def _fit_on_scale(
    evidence: TargetEvidence,
    arguments: CalibrationArguments,
    validation: CrossValidation | None,
    scale: TransformChoice,
    user_options: Mapping[str, Any],
) -> _Attempt:
    """Choose ``bias``, ``shape`` and ``local`` for one transform, fit, and run the last check."""
    choices = {}
    is_local = user_options.get("local", arguments.has_several_series)
    if validation:
        # Candidates know nothing of groups, series or recent errors.
        fit_sees_more = arguments.has_groups or is_local or arguments.options.delay is not None
        sees_all = validation.has_every_input and not fit_sees_more
        choices = choosing.choose_centre_and_shape(validation, scale, candidates_see_all=sees_all)
    if not scale.target.forecast_variables:
        choices["bias"] = Choice(True, "as there is no forecast")
    # If `local` is on, `_with_reasons` replaces this reason by the gain.
    choices["local"] = Choice(is_local, "as there is one series")
    choices = {name: choice for name, choice in choices.items() if name not in user_options}

    options = replace(arguments.options, **{name: choice.value for name, choice in choices.items()})
    options = _with_forecast_as_input(options, scale.target)
    fit = fit_predictor(evidence.ds, None, scale.target, options, arguments.roles)

    reasons = {}
    if scale.reason:
        reasons["transform"] = scale.reason
    if "bounds" not in user_options:
        reasons["bounds"] = _reason_for_bounds(evidence, scale.target)
    for name, choice in choices.items():
        reasons[name] = f"{choice.value!r}, {choice.reason}"
    if evidence.left_out:
        reasons["screen"] = f"True; {evidence.left_out}"
    return _Attempt(fit.predictor, reasons, disagreements(HeldOutForecast.of(fit)))


def _report_last_check(attempt: _Attempt, user_options: Mapping[str, Any]) -> str:
    """Return the last check's verdict in words, and warn if it failed."""
    if not attempt.faults:
        return "the held-out forecasts agree with the observations in mean, range and bounds"
    verdict = f"the held-out forecasts disagree with the observations: {'; '.join(attempt.faults)}"
    # Without a centre and a transform, a disagreement is the forecast's own bias, as was asked for.
    if user_options.get("bias", True) or attempt.predictor.recipe.transform:
        warn(
            f"In the last check, {verdict}. Look for faulty observations, and try another "
            "transform= or other bounds=."
        )
    return verdict


def _with_forecast_as_input(options: Options, target: Target) -> Options:
    """Put the forecast and its members' statistics first among any inputs that the user named."""
    if options.inputs is None:
        return options
    forecast = [target.forecast] if target.forecast_is_input else []
    return replace(options, inputs=[*forecast, *target.summary_names, *as_names(options.inputs)])


def _reason_for_bounds(evidence: TargetEvidence, target: Target) -> str:
    """Write the chosen target's bounds, and the evidence for each that is finite."""
    bounds = target.possible.bounds
    if bounds == Bounds():
        return "None, as none is sure"
    low, high = (f"{bound:g}" if math.isfinite(bound) else "None" for bound in bounds)
    reasons = [
        finding.evidence if finding.value == bound else "the transform"
        for finding, bound in zip(evidence.bound_findings, bounds, strict=True)
        if math.isfinite(bound)
    ]
    return f"({low}, {high}): {'; '.join(dict.fromkeys(reasons))}"


def _with_reasons(predictor: Predictor, reasons: dict[str, str]) -> Predictor:
    """Store the reasons in the model, amended by what the full fit made of ``local`` and ``shape``.

    A varying shape that turned out not to vary in any group is recorded as an empirical one.
    """
    recipe = predictor.recipe
    fitted = predictor.fitted_pipelines
    if "local" in reasons and recipe.local:
        gain = sum(pipeline[LocalSpread].gain for pipeline in fitted) / len(fitted)
        if gain > choosing.LEAST_GAIN_SHOWN:
            reasons["local"] = f"True, gains {gain:.1%}"
        else:
            reasons["local"] = "True, though the series hardly differ"
    chose_varying = "shape" in reasons and recipe.varying
    if chose_varying and not any(map(_has_varying_shape, fitted)):
        reasons["shape"] = reasons["shape"].replace("varying", "empirical")
        recipe = replace(recipe, shape="empirical")
    pipelines = tuple(
        pipeline.restricted_to(recipe) if pipeline else None for pipeline in predictor.pipelines
    )
    schema = replace(predictor.schema, reasons=reasons)
    return replace(predictor, recipe=recipe, pipelines=pipelines, schema=schema)


def _has_varying_shape(pipeline: Pipeline) -> bool:
    """Say whether one group's shape depends on the inputs or on the forecast's level."""
    skew_and_tail_nodes = pipeline[Shape].table.shape[1:-1]
    return skew_and_tail_nodes != (1, 1) or pipeline.get(LevelRecalibration) is not None
