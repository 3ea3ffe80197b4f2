"""The last check: whether a fit's held-out forecasts grossly disagree with the observations."""

from collections.abc import Iterator

import numpy as np

from xar_uq._model.calibration.held_out import HeldOutForecast

_SURE = 3.0  # standard errors
_OF_THE_SPREAD = 0.5  # a mean that is out by more of the observations' mean deviation is gross
_FAR_SHARE = 0.01  # of the probability, more than a whole range beyond the observations
_SHARE_AT_BOUND = 0.05


def disagreements(held_out: HeldOutForecast) -> list[str]:
    """Each gross one in words."""
    if held_out.target.turn:  # directions have no mean and no range to be compared
        return []
    return [*_in_the_mean(held_out), *_in_the_range(held_out), *_at_the_bounds(held_out)]


def _in_the_mean(held_out: HeldOutForecast) -> Iterator[str]:
    seen, expected = held_out.average(held_out.observed), held_out.average(held_out.means).mean
    spread = held_out.average(np.abs(held_out.observed - seen.mean)).mean
    if not np.ptp(held_out.observed):  # only the forecast's own errors give a scale
        spread = held_out.average(np.abs(held_out.errors)).mean
    if not abs(expected - seen.mean) <= max(_OF_THE_SPREAD * spread, _SURE * seen.error):
        yield f"their mean is {expected:.4g}, and that of the observations {seen.mean:.4g}"


def _in_the_range(held_out: HeldOutForecast) -> Iterator[str]:
    least, most = held_out.observed.min(), held_out.observed.max()
    low, high = np.array(2 * least - most), np.array(2 * most - least)
    share = held_out.average(
        held_out.distribution.cdf(low) + held_out.distribution.exceedance(high)
    ).mean
    if least < most and share > _FAR_SHARE + _SURE / held_out.observed.size:
        yield f"{share:.0%} of their probability lies far outside {least:.4g} to {most:.4g}"


def _at_the_bounds(held_out: HeldOutForecast) -> Iterator[str]:
    bounds = held_out.target.possible.reached
    for side, bound in zip((-1, 1), bounds, strict=True):
        if np.isfinite(bound):
            is_there = np.abs(held_out.observed - bound) <= 1e-9 * np.ptp(held_out.observed)
            chance = np.broadcast_to(held_out.distribution.at_bound(np.array(side)), is_there.shape)
            miss = held_out.average(chance - is_there)
            if abs(miss.mean) > _SHARE_AT_BOUND + _SURE * miss.error:
                expected, seen = held_out.average(chance).mean, held_out.average(is_there).mean
                yield f"they expect {expected:.0%} of the values at {bound:g}, and {seen:.0%} are"
