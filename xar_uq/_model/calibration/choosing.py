"""Settle each option that the caller left open, and say why."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xar_uq._backends import registry
from xar_uq._backends.learners.mlp import MLP
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._model.calibration.cross_validation import CandidateFit, CrossValidation
from xar_uq._model.calibration.describing import TargetEvidence, obstacle_to, transformed, with_ends
from xar_uq._stages.contract.options import Options
from xar_uq._stages.shape.indices import INDICES
from xar_uq._target.bounds import BoundFinding
from xar_uq._target.target import Target
from xar_uq._target.training_pairs import TrainingPairs

_WORTHWHILE, _CLEARLY = 0.002, 2.0  # a fall in the score; standard errors
_FELT = 0.003  # the share of probability beyond a value from which a forecast feels it as a bound
_MISSED = 3.0, 8.0  # values expected beyond zero, if the forecast keeps to one side and if not
# Values are multiplicative if most are positive, so many decades lie between their 1st and 99th
# percentile, and errors grow nearer to their first power than to their root.
_MOSTLY, _DECADES, _POWER = 0.8, 1.2, 0.75
_OVERSHOOT = 1.6  # the lower tail over the upper, from which a logarithm is too strong, as for rain
_SURE = 0.01  # the chance with which Gaussian errors are taken for others


class TransformChoice(NamedTuple):
    target: Target
    trial: CandidateFit | None
    reason: str


def scales(
    trials: CrossValidation | None,
    evidence: TargetEvidence,
    transform: str | None,
    options: Options,
) -> tuple[TargetEvidence, TransformChoice, TransformChoice | None]:
    """The evidence with any bound that trials add, the scale to fit on, and one to fall back on."""
    if transform is not None and transform != "auto":
        target = transformed(evidence, transform)
        return evidence, TransformChoice(target, trials.run(target) if trials else None, ""), None
    if trials is None:
        return evidence, TransformChoice(evidence.target, None, ""), None
    trial = trials.run(evidence.target)
    if (bounded := _with_zero(evidence, trial)) is not evidence:
        evidence, trial = bounded, trials.run(bounded.target)
    plain = TransformChoice(evidence.target, trial, "")
    if transform is None:
        return evidence, plain, None
    return evidence, _best_scale(trials, evidence, trial, options), plain


def _with_zero(evidence: TargetEvidence, plain: CandidateFit | None) -> TargetEvidence:
    """Zero is a bound if a forecast without it expects several values beyond, and none occurs."""
    if plain is None or not evidence.may_be_amount:
        return evidence
    held_out, ends = plain.held_out, list(evidence.ends)
    for place, side in enumerate((-1, 1)):
        is_settled = math.isfinite(ends[place].value) or ends[1 - place].value == 0
        if is_settled or (side * evidence.record.observed).max() > 0:
            continue
        zero = np.array(0.0)
        beyond = (
            held_out.distribution.cdf(zero) if side < 0 else held_out.distribution.exceedance(zero)
        )
        share = held_out.average(beyond).mean
        crosses = bool((side * evidence.record.forecast).max() > 0)
        if share > _FELT and share * held_out.observed.size > _MISSED[crosses]:
            ends[place] = BoundFinding(0.0, "no observation passes 0, though many come near")
    return evidence if tuple(ends) == evidence.ends else with_ends(evidence, (ends[0], ends[1]))


def _best_scale(
    trials: CrossValidation, evidence: TargetEvidence, plain: CandidateFit | None, options: Options
) -> TransformChoice:
    """From the plainest scale on, another takes over only if it is clearly better.

    Where the data are of the kind that the logit or the logarithm is made for, it is the other way
    round: that scale is taken unless it is clearly worse than none.
    """
    best = TransformChoice(evidence.target, plain, "None, as no other scale is clearly better")
    if evidence.levels:  # which a forecast from another scale would not keep to
        return best._replace(reason="None, as the observations come in steps")
    if options.backend.is_formula:
        return best._replace(reason="None, as the formula for σ is in physical units")
    if plain is None:
        return best._replace(reason="None, as the rows are too few to tell")
    if _approaches_both_ends(evidence, plain):
        why = "the values near bounds that they never reach"
        if scale := _unless_worse(trials, evidence, "logit", plain, why):
            return scale
    if obstacle := obstacle_to("sqrt", evidence, options):
        return best._replace(reason=f"None, as {obstacle}")
    untried = ["sqrt", "log10"]
    if _is_multiplicative(evidence.record):
        why = "the values span decades, and errors grow with the value"
        if scale := _unless_worse(trials, evidence, "log10", plain, why):
            return scale
        untried.remove("log10")
    for name in untried:
        target = transformed(evidence, name)
        if (trial := trials.run(target)) and best.trial:
            gain = trial.held_out.gain_over(best.trial.held_out)
            if gain.mean > max(_CLEARLY * gain.error, _WORTHWHILE):
                best = TransformChoice(target, trial, _gains(name, trial, plain))
    return best


def _unless_worse(
    trials: CrossValidation, evidence: TargetEvidence, name: str, plain: CandidateFit, why: str
) -> TransformChoice | None:
    """A spline has no interactions, and a misplaced boundary costs it most on such a scale.

    So if splines speak against the scale, networks give a second opinion.
    """
    target = transformed(evidence, name)
    if (trial := trials.run(target)) is None:
        return None
    own, rival = trial, plain
    if _is_clearly_worse(own, rival):
        networks = registry.resolve(MLP(max_steps=400))
        own, rival = (trials.run(t, backend=networks) or plain for t in (target, evidence.target))
    if _is_clearly_worse(own, rival):
        return None
    return TransformChoice(target, trial, f"{_gains(name, own, rival)}; {why}")


def _is_clearly_worse(trial: CandidateFit, rival: CandidateFit) -> bool:
    gain = trial.held_out.gain_over(rival.held_out)
    return gain.mean < -_CLEARLY * gain.error


def _gains(name: str, trial: CandidateFit, plain: CandidateFit) -> str:
    gain = trial.held_out.gain_over(plain.held_out).mean
    return f"{name!r}, " + (f"gains {gain / (1 + gain):.1%}" if gain > 0.0005 else "costs nothing")


def _is_multiplicative(record: TrainingPairs) -> bool:
    """Whether values span decades and errors grow in proportion: Tukey's spread against level."""
    observed, forecast = record.observed, record.forecast
    is_positive = (observed > 0) & (forecast > 0) & (observed != forecast)
    if is_positive.mean() < _MOSTLY:
        return False
    observed, forecast = observed[is_positive], forecast[is_positive]
    logs, expected = np.log10(observed), np.log10(forecast)
    if np.ptp(np.quantile(logs, [0.01, 0.99])) < _DECADES or not np.ptp(expected):
        return False
    power = np.polyfit(np.log10(observed + forecast), np.log10(np.abs(observed - forecast)), 1)[0]
    misses = logs - np.polyval(np.polyfit(expected, logs, 1), expected)
    below, above = np.diff(np.quantile(misses, [0.02, 0.5, 0.98]))
    return bool(power > _POWER and below < _OVERSHOOT * above)


def centre_and_shape(
    trials: CrossValidation, scale: TransformChoice, *, sees_all: bool
) -> dict[str, tuple[Any, str]]:
    """Each option's value and the reason.

    Either is left out only if the trials saw all that the fit will, and no sign of it. Otherwise
    the fit's own shrinkage decides how much of it to keep.
    """
    trial = scale.trial
    if trial is None:
        return {
            "bias": (True, "to be safe"),
            "shape": ("gaussian", "as the rows are too few to tell"),
        }
    unsure, needless = "to be safe, as a quick trial cannot tell", "as the errors show no need"
    choices: dict[str, tuple[Any, str]] = {"bias": (True, "as the errors have a centre")}
    if not _has_centre(trial):
        # A spline misses what two inputs do only together, so a polynomial has a look too.
        products = sees_all and trials.run(
            scale.target, backend=registry.resolve(Polynomial(degree=2)), shape="gaussian"
        )
        if not (products and _has_centre(products)):
            choices["bias"] = (False, needless) if sees_all else (True, unsure)
    if not _looks_gaussian(trial) or _shape_varies(trials, scale):
        return choices | {"shape": ("varying", "as the errors are not Gaussian")}
    return choices | {"shape": ("gaussian", needless) if sees_all else ("varying", unsure)}


def _approaches_both_ends(evidence: TargetEvidence, plain: CandidateFit) -> bool:
    """Whether two bounds are never reached, and the observations come near one of them."""
    possible, observed = evidence.target.possible, plain.held_out.observed
    low, high = possible.bounds
    if any(possible.is_reached) or not possible.bounds.are_both_finite:
        return False
    nearest = np.quantile(np.minimum(observed - low, high - observed), 0.01)
    return bool(nearest < observed.std() / 3 and high - observed.max() < np.ptp(observed) / 2)


def _has_centre(trial: CandidateFit) -> bool:
    held_out = trial.held_out
    size = held_out.average(np.abs(held_out.errors)).mean
    return bool(np.abs(held_out.parameters.centre).mean() > 0.04 * size)


def _looks_gaussian(trial: CandidateFit) -> bool:
    """Whether all the errors together do. Ties and reached bounds count against it."""
    held_out = trial.held_out
    errors, parameters = held_out.errors, held_out.parameters
    has_ties = np.unique(errors, return_counts=True)[1].max() > 0.02 * errors.size + 5
    if has_ties or held_out.target.possible.reached.sides(held_out.observed).any():
        return False
    standardised = (errors - parameters.centre) / parameters.sigma
    return bool(scipy.stats.jarque_bera(standardised).pvalue >= _SURE)


def _shape_varies(trials: CrossValidation, scale: TransformChoice) -> bool:
    """Whether the skew or the tails change with the inputs."""
    trial = trials.run(scale.target, shape="varying")
    return trial is not None and any(trial.stages.get(kind) for kind in INDICES)
