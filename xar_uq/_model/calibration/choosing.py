"""Settle the transform, the centre and the shape that the caller of `calibrate` left open.

Each choice is cross-validated on *candidates*, which are quick fits to a sample of the rows. Their
held-out forecasts are compared in the observation's units by the quantile-weighted CRPS (Gneiting
and Ranjan, 2011), with standard errors from blocks of time. The plainer option stays unless another
is clearly better. Multiplicative errors are recognised by Tukey's (1977) slope of spread against
level, and non-Gaussian ones by the test of Jarque and Bera (1980).

Every choice comes with its reason in words, which is printed and saved with the model.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xar_uq._backends import registry
from xar_uq._backends.learners.mlp import MLP
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._model.calibration.cross_validation import CandidateFit, CrossValidation
from xar_uq._model.calibration.target_evidence import (
    TargetEvidence,
    obstacle_to,
    transformed_target,
    with_bounds,
)
from xar_uq._stages.contract.options import Options
from xar_uq._stages.shape.indices import SHAPE_INDICES
from xar_uq._target.bounds import BoundFinding
from xar_uq._target.target import Target
from xar_uq._target.training_pairs import TrainingPairs

# One candidate beats another if its score is lower by so many standard errors, and by this share.
_STANDARD_ERRORS = 2.0
_LEAST_GAIN = 0.002
LEAST_GAIN_SHOWN = 0.0005  # a smaller fall in the score would be printed as 0.0 %
_NETWORK_STEPS = 400  # of training, when networks give a second opinion

# Zero is a bound if no observation passes it, although an unbounded forecast puts this share of its
# probability beyond, and expects so many values there. More are needed if the deterministic
# forecast itself crosses zero.
_SHARE_BEYOND_ZERO = 0.003
_COUNT_BEYOND_ZERO = 3.0
_COUNT_BEYOND_ZERO_IF_CROSSED = 8.0

# Errors are multiplicative if all of these hold.
_LEAST_POSITIVE_SHARE = 0.8  # of the rows
_LEAST_DECADES = 1.2  # between the observations' 1st and 99th percentiles
_LEAST_POWER = 0.75  # errors grow nearer to the value's first power than to its root
_MOST_TAIL_RATIO = 1.6  # the lower tail over the upper; beyond, a log is too strong, as for rain

_LEAST_CENTRE = 0.04  # the centre's mean size, over that of the errors, from which it is learned
_SIGNIFICANCE = 0.01  # the chance with which Gaussian errors are taken for others
# An error is a point mass if it repeats on more than this share of the rows, plus so many.
_POINT_MASS_SHARE = 0.02
_POINT_MASS_ROWS = 5


class Choice(NamedTuple):
    """An option's chosen value, and the reason as a clause, such as "as there is one series"."""

    value: Any
    reason: str


class TransformChoice(NamedTuple):
    """A scale on which to model the errors.

    Attributes
    ----------
    target
        What is forecast, with the transform of that scale, or none.
    candidate
        The quick fit on that scale; None if none was made, or the rows were too few.
    reason
        The transform's name and why it was chosen; empty if the user stated it.
    """

    target: Target
    candidate: CandidateFit | None
    reason: str


def choose_transform(
    validation: CrossValidation | None,
    evidence: TargetEvidence,
    transform: str | None,
    options: Options,
) -> tuple[TargetEvidence, TransformChoice, TransformChoice | None]:
    """Obey the user's ``transform``, or choose one if that is "auto".

    ``validation`` makes the candidates, and is None if the user has left nothing to choose.

    Returns
    -------
    evidence
        With a bound at zero, if a candidate has shown one.
    chosen
        The scale to fit on.
    fallback
        The untransformed scale, in case the chosen one fails; None if the user stated the scale.
    """
    if transform is not None and transform != "auto":
        target = transformed_target(evidence, transform)
        candidate = validation.fit_candidate(target) if validation else None
        return evidence, TransformChoice(target, candidate, ""), None
    if validation is None:
        return evidence, TransformChoice(evidence.target, None, ""), None

    plain = validation.fit_candidate(evidence.target)
    with_zero = _with_any_bound_at_zero(evidence, plain)
    if with_zero is not evidence:
        evidence = with_zero
        plain = validation.fit_candidate(evidence.target)
    untransformed = TransformChoice(evidence.target, plain, "")
    if transform is None:
        return evidence, untransformed, None
    return evidence, _best_transform(validation, evidence, plain, options), untransformed


def choose_centre_and_shape(
    validation: CrossValidation, scale: TransformChoice, *, candidates_see_all: bool
) -> dict[str, Choice]:
    """Choose the options "bias" and "shape" for errors on one scale.

    A centre or a learned shape is left out only if the candidates show no sign of it, and see all
    that the full fit will. Otherwise the fit's own shrinkage decides how much of it to keep.
    """
    candidate = scale.candidate
    if candidate is None:
        return {
            "bias": Choice(True, "to be safe"),
            "shape": Choice("gaussian", "as the rows are too few to tell"),
        }
    unsure = "to be safe, as a quick trial cannot tell"
    needless = "as the errors show no need"

    if _has_centre(candidate) or (candidates_see_all and _has_joint_centre(validation, scale)):
        bias = Choice(True, "as the errors have a centre")
    elif candidates_see_all:
        bias = Choice(False, needless)
    else:
        bias = Choice(True, unsure)

    if not _looks_gaussian(candidate) or _shape_varies(validation, scale):
        shape = Choice("varying", "as the errors are not Gaussian")
    elif candidates_see_all:
        shape = Choice("gaussian", needless)
    else:
        shape = Choice("varying", unsure)
    return {"bias": bias, "shape": shape}


# The transform


def _with_any_bound_at_zero(evidence: TargetEvidence, plain: CandidateFit | None) -> TargetEvidence:
    """Make zero a bound if a forecast without it expects several values beyond, and none occurs.

    ``plain`` is the untransformed candidate. If nothing changes, ``evidence`` itself is returned.
    """
    if plain is None or not evidence.may_be_amount:
        return evidence
    held_out = plain.held_out
    zero = np.array(0.0)
    findings = list(evidence.bound_findings)
    for index, side in enumerate((-1, 1)):  # the low bound, then the high one
        other_bound = findings[1 - index].value
        is_settled = math.isfinite(findings[index].value) or other_bound == 0
        if is_settled or (side * evidence.pairs.observed).max() > 0:
            continue
        distribution = held_out.distribution
        beyond_zero = distribution.cdf(zero) if side < 0 else distribution.exceedance(zero)
        share = held_out.average(beyond_zero).mean
        forecast_crosses = (side * evidence.pairs.forecast).max() > 0
        least_count = _COUNT_BEYOND_ZERO_IF_CROSSED if forecast_crosses else _COUNT_BEYOND_ZERO
        if share > _SHARE_BEYOND_ZERO and share * held_out.observed.size > least_count:
            findings[index] = BoundFinding(0.0, "no observation passes 0, though many come near")
    low, high = findings
    if (low, high) == evidence.bound_findings:
        return evidence
    return with_bounds(evidence, (low, high))


def _best_transform(
    validation: CrossValidation,
    evidence: TargetEvidence,
    plain: CandidateFit | None,
    options: Options,
) -> TransformChoice:
    """Go from no transform to the root and the logarithm, taking each only if it is clearly better.

    Where the data are of the kind that the logit or the logarithm is made for, it is the other way
    round: that scale is taken unless it is clearly worse than ``plain``, the untransformed fit.
    """
    best = TransformChoice(evidence.target, plain, "None, as no other scale is clearly better")
    if evidence.levels:  # a forecast from another scale would not keep to the steps
        return best._replace(reason="None, as the observations come in steps")
    if options.backend.is_formula:
        return best._replace(reason="None, as the formula for σ is in physical units")
    if plain is None:
        return best._replace(reason="None, as the rows are too few to tell")

    if _nears_unreached_bounds(evidence, plain):
        why = "the values near bounds that they never reach"
        logit = _accept_unless_worse(validation, evidence, "logit", plain, why)
        if logit:
            return logit
    obstacle = obstacle_to("sqrt", evidence, options)  # which would bar the logarithm too
    if obstacle:
        return best._replace(reason=f"None, as {obstacle}")
    untried = ["sqrt", "log10"]
    if _is_multiplicative(evidence.pairs):
        why = "the values span decades, and errors grow with the value"
        logarithm = _accept_unless_worse(validation, evidence, "log10", plain, why)
        if logarithm:
            return logarithm
        untried.remove("log10")

    for name in untried:
        target = transformed_target(evidence, name)
        candidate = validation.fit_candidate(target)
        if candidate and best.candidate:
            gain = candidate.held_out.gain_over(best.candidate.held_out)
            if gain.mean > max(_STANDARD_ERRORS * gain.standard_error, _LEAST_GAIN):
                best = TransformChoice(target, candidate, _describe_gain(name, candidate, plain))
    return best


def _accept_unless_worse(
    validation: CrossValidation, evidence: TargetEvidence, name: str, plain: CandidateFit, why: str
) -> TransformChoice | None:
    """Choose the transform ``name``, for the reason ``why``, unless ``plain`` clearly beats it.

    A spline has no interactions, and a misplaced boundary costs it most on such a scale. So if
    splines speak against the transform, neural networks give a second opinion.
    """
    target = transformed_target(evidence, name)
    candidate = validation.fit_candidate(target)
    if candidate is None:
        return None
    with_transform = candidate
    without_transform = plain
    if _is_clearly_worse(with_transform, without_transform):
        networks = registry.resolve(MLP(max_steps=_NETWORK_STEPS))
        with_transform = validation.fit_candidate(target, backend=networks) or plain
        without_transform = validation.fit_candidate(evidence.target, backend=networks) or plain
    if _is_clearly_worse(with_transform, without_transform):
        return None
    gain = _describe_gain(name, with_transform, without_transform)
    return TransformChoice(target, candidate, f"{gain}; {why}")


def _is_clearly_worse(candidate: CandidateFit, rival: CandidateFit) -> bool:
    gain = candidate.held_out.gain_over(rival.held_out)
    return gain.mean < -_STANDARD_ERRORS * gain.standard_error


def _describe_gain(name: str, candidate: CandidateFit, plain: CandidateFit) -> str:
    """Name a transform, and say by what share of the untransformed fit's score it gains."""
    gain = candidate.held_out.gain_over(plain.held_out).mean  # a share of the better score
    if gain > LEAST_GAIN_SHOWN:
        return f"{name!r}, gains {gain / (1 + gain):.1%}"
    return f"{name!r}, costs nothing"


def _nears_unreached_bounds(evidence: TargetEvidence, plain: CandidateFit) -> bool:
    """Say whether the logit suits: two bounds are never reached, but the observations come near.

    A hundredth of them must lie within a third of a standard deviation of either bound, and the
    greatest within half their range of the high one.
    """
    possible = evidence.target.possible
    if any(possible.is_reached) or not possible.bounds.are_both_finite:
        return False
    low, high = possible.bounds
    observed = plain.held_out.observed
    distances = np.minimum(observed - low, high - observed)
    come_near = np.quantile(distances, 0.01) < observed.std() / 3
    high_bound_matters = high - observed.max() < np.ptp(observed) / 2
    return bool(come_near and high_bound_matters)


def _is_multiplicative(pairs: TrainingPairs) -> bool:
    """Say whether the logarithm suits: values span decades, and errors grow in proportion."""
    is_usable = (pairs.observed > 0) & (pairs.forecast > 0) & (pairs.observed != pairs.forecast)
    if is_usable.mean() < _LEAST_POSITIVE_SHARE:
        return False
    observed = pairs.observed[is_usable]
    forecast = pairs.forecast[is_usable]
    log_observed = np.log10(observed)
    log_forecast = np.log10(forecast)
    decades = np.ptp(np.quantile(log_observed, [0.01, 0.99]))
    if decades < _LEAST_DECADES or not np.ptp(log_forecast):
        return False

    # Tukey's spread against level: the power of the value with which the errors grow.
    log_level = np.log10(observed + forecast)
    log_spread = np.log10(np.abs(observed - forecast))
    power, _ = np.polyfit(log_level, log_spread, 1)

    line = np.polyfit(log_forecast, log_observed, 1)
    log_residuals = log_observed - np.polyval(line, log_forecast)
    lower_tail, upper_tail = np.diff(np.quantile(log_residuals, [0.02, 0.5, 0.98]))
    return bool(power > _LEAST_POWER and lower_tail < _MOST_TAIL_RATIO * upper_tail)


# The centre and the shape


def _has_centre(candidate: CandidateFit) -> bool:
    """Say whether a candidate's held-out centre, after its shrinkage, is large enough to matter."""
    held_out = candidate.held_out
    mean_absolute_error = held_out.average(np.abs(held_out.errors)).mean
    return bool(np.abs(held_out.parameters.centre).mean() > _LEAST_CENTRE * mean_absolute_error)


def _has_joint_centre(validation: CrossValidation, scale: TransformChoice) -> bool:
    """Say whether a quadratic finds a centre. A spline misses what two inputs do only together."""
    quadratic = registry.resolve(Polynomial(degree=2))
    candidate = validation.fit_candidate(scale.target, backend=quadratic, shape="gaussian")
    return candidate is not None and _has_centre(candidate)


def _looks_gaussian(candidate: CandidateFit) -> bool:
    """Say whether the standardised residuals, all taken together, pass a test of normality.

    A point mass among the errors, or an observation on a bound, fails them at once.
    """
    held_out = candidate.held_out
    errors = held_out.errors
    _, repeats = np.unique(errors, return_counts=True)
    has_point_mass = repeats.max() > _POINT_MASS_SHARE * errors.size + _POINT_MASS_ROWS
    if has_point_mass or held_out.target.possible.reached.sides(held_out.observed).any():
        return False
    standardised = (errors - held_out.parameters.centre) / held_out.parameters.sigma
    return bool(scipy.stats.jarque_bera(standardised).pvalue >= _SIGNIFICANCE)


def _shape_varies(validation: CrossValidation, scale: TransformChoice) -> bool:
    """Say whether a candidate finds that the errors' skew or tails change with the inputs."""
    candidate = validation.fit_candidate(scale.target, shape="varying")
    return candidate is not None and any(candidate.pipeline.get(stage) for stage in SHAPE_INDICES)
