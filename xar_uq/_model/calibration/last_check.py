"""The last check of `calibrate`, for held-out forecasts that grossly miss the observations.

A wrong transform or bound can give a forecast that scores well on the model's scale and is absurd
in the observation's units. So three simple tests of marginal calibration (Gneiting, Balabdaoui and
Raftery, 2007) compare the cross-validated forecasts of the training rows with their observations:
in the mean, far beyond the observed range, and on each bound. Every test allows for chance.
"""

from collections.abc import Iterator

import numpy as np

from xar_uq._model.calibration.held_out import HeldOutForecast

_STANDARD_ERRORS = 3.0  # the allowance for chance
# A disagreement is gross if it exceeds these.
_MEAN_TOLERANCE = 0.5  # times the observations' mean absolute deviation
_FAR_TOLERANCE = 0.01  # of the probability, more than a whole range beyond the observations
_BOUND_TOLERANCE = 0.05  # in the share of the values that lie on a bound
_ON_BOUND = 1e-9  # of the observations' range: a value so near to a bound is on it


def disagreements(held_out: HeldOutForecast) -> list[str]:
    """Return a phrase for each gross disagreement, in which "they" are the held-out forecasts."""
    if held_out.target.circle:  # directions have no mean and no range to be compared
        return []
    return [*_check_mean(held_out), *_check_range(held_out), *_check_bounds(held_out)]


def _check_mean(held_out: HeldOutForecast) -> Iterator[str]:
    """Yield a phrase if the mean of the forecasts is far from that of the observations."""
    observed = held_out.observed
    average = held_out.average(observed)
    observed_mean = average.mean
    forecast_mean = held_out.average(held_out.means).mean
    if np.ptp(observed):
        deviation = held_out.average(np.abs(observed - observed_mean)).mean
    else:  # the observations are all equal, so only the forecast's own errors give a scale
        deviation = held_out.average(np.abs(held_out.errors)).mean
    tolerance = max(_MEAN_TOLERANCE * deviation, _STANDARD_ERRORS * average.standard_error)
    if not abs(forecast_mean - observed_mean) <= tolerance:  # a mean of NaN fails too
        yield f"their mean is {forecast_mean:.4g}, and that of the observations {observed_mean:.4g}"


def _check_range(held_out: HeldOutForecast) -> Iterator[str]:
    """Yield a phrase if much probability lies more than a whole range beyond the observations."""
    least, most = held_out.observed.min(), held_out.observed.max()
    far_below = np.array(2 * least - most)
    far_above = np.array(2 * most - least)
    distribution = held_out.distribution
    share = held_out.average(distribution.cdf(far_below) + distribution.exceedance(far_above)).mean
    tolerance = _FAR_TOLERANCE + _STANDARD_ERRORS / held_out.observed.size
    if least < most and share > tolerance:
        yield f"{share:.0%} of their probability lies far outside {least:.4g} to {most:.4g}"


def _check_bounds(held_out: HeldOutForecast) -> Iterator[str]:
    """Yield a phrase for each bound whose forecast probability is far from its frequency."""
    observed = held_out.observed
    for side, bound in zip((-1, 1), held_out.target.possible.reached, strict=True):
        if not np.isfinite(bound):
            continue
        is_on_bound = np.abs(observed - bound) <= _ON_BOUND * np.ptp(observed)
        probability = held_out.distribution.at_bound(np.array(side))
        probability = np.broadcast_to(probability, is_on_bound.shape)
        difference = held_out.average(probability - is_on_bound)
        if abs(difference.mean) > _BOUND_TOLERANCE + _STANDARD_ERRORS * difference.standard_error:
            expected = held_out.average(probability).mean
            frequency = held_out.average(is_on_bound).mean
            yield f"they expect {expected:.0%} of the values at {bound:g}, and {frequency:.0%} are"
