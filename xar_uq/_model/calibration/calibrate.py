"""``xar_uq.calibrate``."""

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
from xar_uq._model.calibration import blending, choosing, describing, reading
from xar_uq._model.calibration.checking import disagreements
from xar_uq._model.calibration.choosing import TransformChoice
from xar_uq._model.calibration.cross_validation import CrossValidation
from xar_uq._model.calibration.describing import TargetEvidence
from xar_uq._model.calibration.held_out import HeldOutForecast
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
    observed : str
        The variable that holds the observations.
    forecast : str, sequence of str or None
        The variable that holds a single run or an ensemble. It is always an input. Several names
        are competing models, which are blended; any of them may be missing on any row. With None,
        the result is the distribution of the observations given the inputs.
    dims : str or sequence of str, optional
        The dimensions pooled as samples, by default all.
    members : str or sequence of str, optional
        The dimensions, or the columns of a long table, that hold the forecast's members or its
        percentiles. By default they are those that the observations lack, other than leads.
        ``[]`` says that there are none.
    transform : {"auto", "log10", "sqrt", "logit", None}
        The scale on which errors are modelled. The logit is for a quantity between two bounds that
        it does not reach.
    screen : bool
        Whether to leave out, with a warning, observations that cannot be right: undeclared fills
        and the readings of a stuck instrument.
    **options
        Any keyword of `fit`, which is then obeyed. Otherwise ``bias``, ``shape``, ``bounds`` and
        ``local`` are chosen from the data, and ``missing`` is ``"learn"``. ``bounds`` are in the
        observation's units, and one that the observations do not reach gets no probability of its
        own. ``delay`` and ``joint`` are never guessed.

    Returns
    -------
    SigmaModel

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(1000)[["observed", "forecast", "L"]]
    >>> ds = ds.assign(observed=10**ds.observed, forecast=10**ds.forecast)
    >>> model = xar_uq.calibrate(ds, "observed", "forecast", inputs="L")
    >>> model.options["transform"], bool(model.predict(ds).quantile(0.001).min() > 0)
    ('log10', True)
    """
    checked = checked_options(dims, options)
    if transform is not None and (
        not isinstance(transform, str) or transform not in (*TRANSFORMS, "auto")
    ):
        raise unknown_name_error("choice of transform=", transform, [*TRANSFORMS, "auto", None])
    with progress.shown("Fitting σ"), single_threaded_blas:
        found = reading.read(checked_dataset(ds), observed, forecast, members, checked)
        evidence = describing.gather_evidence(
            found.ds,
            found.target,
            found.options,
            found.roles,
            has_bounds="bounds" in options,
            transform=transform,
            screen=true_or_false("screen", screen),
        )
        evidence = blending.with_blend(evidence, found, transform)
        predictor = _calibrated(evidence, found, transform, given=options)
    stated = {**predictor.schema.stated, "no_members": found.has_other_dims, "screen": screen}
    return SigmaModel(replace(predictor, schema=replace(predictor.schema, stated=stated)))


def checked_options(dims: Names | None, options: Mapping[str, Any]) -> Options:
    """The keywords of `fit`, with the defaults of `calibrate`. The forecast is yet to be named."""
    keywords = [field.name for field in fields(Options)]
    for name in options.keys() - keywords:
        raise TypeError(*unknown_name_error("option of calibrate called", name, keywords).args)
    usual = {"missing": "learn", "local": True}
    return Options.checked(usual | dict(options) | {"dims": dims, "forecast": "forecast"})


def _calibrated(
    evidence: TargetEvidence,
    found: reading.CalibrationArguments,
    transform: str | None,
    given: Mapping[str, Any],
) -> Predictor:
    """Choose what was not given, fit, and fall back to no transform if the fit is absurd."""
    if (
        transform in TRANSFORMS
        and TRANSFORMS[transform].needs_both_bounds
        and "bounds" not in given
    ):
        evidence = describing.as_a_fraction(evidence)
    if transform is not None and transform != "auto":
        describing.require_transformable(transform, evidence, found.options)
    trials = None
    if transform == "auto" or not {"bias", "shape", "bounds"} <= given.keys():
        options = _naming_inputs(found.options, evidence.target)
        trials = CrossValidation.of(evidence.ds, evidence.target, options, found.roles)
    evidence, scale, plain = choosing.scales(trials, evidence, transform, found.options)

    attempt = _attempt(evidence, found, trials, scale, given)
    if attempt.faults and plain and scale.target.transform:
        reason = f"None, as under {scale.target.transform.name!r} {attempt.faults[0]}"
        with silenced():  # the first fit has warned of the same
            second = _attempt(evidence, found, trials, plain._replace(reason=reason), given)
        attempt = second if len(second.faults) <= len(attempt.faults) else attempt

    verdict = "the held-out forecasts agree with the observations in mean, range and bounds"
    if attempt.faults:
        verdict = "the held-out forecasts disagree with the observations: " + "; ".join(
            attempt.faults
        )
    # Without a centre and a transform, a disagreement is the forecast's own bias, as was asked for.
    if attempt.faults and (given.get("bias", True) or attempt.predictor.recipe.transform):
        warn(
            f"In the last check, {verdict}. Look for faulty observations, and try another "
            "transform= or other bounds=."
        )
    return _with_reasons(attempt.predictor, attempt.reasons | {CHECK: verdict})


class _Attempt(NamedTuple):
    predictor: Predictor
    reasons: dict[str, str]  # for each option that was chosen
    faults: list[str]  # that the last check found


def _attempt(
    evidence: TargetEvidence,
    found: reading.CalibrationArguments,
    trials: CrossValidation | None,
    scale: TransformChoice,
    given: Mapping[str, Any],
) -> _Attempt:
    """Fit on one scale."""
    options, choices = found.options, {}
    is_local = given.get("local", found.has_several_series)
    if trials:
        sees_more = found.has_groups or is_local or options.delay is not None
        sees_all = trials.has_every_input and not sees_more
        choices = choosing.centre_and_shape(trials, scale, sees_all=sees_all)
    if not scale.target.forecast_variables:
        choices["bias"] = True, "as there is no forecast"
    choices["local"] = is_local, "as there is one series"
    choices = {name: choice for name, choice in choices.items() if name not in given}
    options = replace(options, **{name: value for name, (value, _) in choices.items()})
    fit = fit_predictor(
        evidence.ds, None, scale.target, _naming_inputs(options, scale.target), found.roles
    )

    reasons = {"transform": scale.reason} if scale.reason else {}
    reasons |= {} if "bounds" in given else {"bounds": _bounds_reason(evidence, scale.target)}
    reasons |= {name: f"{value!r}, {why}" for name, (value, why) in choices.items()}
    reasons |= {"screen": f"True; {evidence.left_out}"} if evidence.left_out else {}
    return _Attempt(fit.predictor, reasons, disagreements(HeldOutForecast.of(fit)))


def _naming_inputs(options: Options, target: Target) -> Options:
    """The forecast and what its members say come first among any inputs that were named."""
    if options.inputs is None:
        return options
    forecast = [target.forecast] if target.forecast_is_input else []
    return replace(options, inputs=[*forecast, *target.summaries, *as_names(options.inputs)])


def _bounds_reason(evidence: TargetEvidence, target: Target) -> str:
    bounds = target.possible.bounds
    if bounds == Bounds():
        return "None, as none is sure"
    low, high = (f"{end:g}" if math.isfinite(end) else "None" for end in bounds)
    reasons = [
        end.evidence if end.value == bound else "the transform"
        for end, bound in zip(evidence.ends, bounds, strict=True)
        if math.isfinite(bound)
    ]
    return f"({low}, {high}): {'; '.join(dict.fromkeys(reasons))}"


def _with_reasons(predictor: Predictor, reasons: dict[str, str]) -> Predictor:
    """Say too what the fit made of the choices that it could judge best itself."""
    recipe, fits = predictor.recipe, [own for own in predictor.pipelines if own]
    if "local" in reasons and recipe.local:
        gain = sum(own[LocalSpread].gain for own in fits) / len(fits)
        gains = f"gains {gain:.1%}" if gain > 0.0005 else "though the series hardly differ"
        reasons["local"] = f"True, {gains}"
    is_varying = "shape" in reasons and recipe.varying
    if is_varying and not any(map(_has_a_varying_shape, fits)):
        reasons["shape"] = reasons["shape"].replace("varying", "empirical")
        recipe = replace(recipe, shape="empirical")
    pipelines = tuple(pipeline and pipeline.within(recipe) for pipeline in predictor.pipelines)
    schema = replace(predictor.schema, reasons=reasons)
    return replace(predictor, recipe=recipe, pipelines=pipelines, schema=schema)


def _has_a_varying_shape(fit: Pipeline) -> bool:
    return fit[Shape].table.shape[1:-1] != (1, 1) or fit.get(LevelRecalibration) is not None
