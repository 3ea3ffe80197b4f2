"""Test whether an event came as often as it was forecast, counting episodes and not points.

A storm fills many hours, so the count of stormy hours varies far more than a Poisson count. It is
taken as quasi-Poisson (Wedderburn, 1974): a Poisson number of independent episodes, times the
number of points in each. That number, the dispersion, is estimated from the scatter between
contiguous blocks of time. A verification report uses this for its verdict on threshold events,
and for the error bars of their reliability diagrams.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array

_SINGLE_EPISODE = 1.5  # a count of episodes up to this rounds to one, and proves no excess
_PRIOR_EVENTS = 5  # the weight, in events, of the pooled dispersion in a single bin's estimate


class EventCount(NamedTuple):
    """How often one event was expected and observed, over some points.

    Attributes
    ----------
    expected : float
        The sum of the forecast probabilities.
    observed : float
        The number of points at which the event happened.
    dispersion : float
        The count's variance over its mean, which is about the number of points in one episode.
    """

    expected: float
    observed: float
    dispersion: float

    @classmethod
    def of(cls, expected: Array, observed: Array, min_dispersion: float) -> Self:
        """Total the counts, and estimate the dispersion from their scatter between blocks.

        Parameters
        ----------
        expected, observed : (block,)
            The sum of the forecast probabilities, and the number of events.
        min_dispersion : float
            A floor for when no more events came than were expected, since few events say little
            of how they cluster.
        """
        total_expected = float(expected.sum())
        total_observed = float(observed.sum())
        shares = expected / (total_expected + 1e-300)
        sum_of_squares = float(np.sum((observed - total_observed * shares) ** 2))
        # Fitting the total takes this much of the scatter away, as in Bessel's correction.
        fitted_share = float(shares @ shares)
        variance = sum_of_squares / max(1 - fitted_share, 0.1)
        dispersion = max(variance / max(total_observed, 1e-300), 1.0)
        if total_observed > total_expected:
            return cls(total_expected, total_observed, dispersion)
        return cls(total_expected, total_observed, max(dispersion, min_dispersion))

    @property
    def ratio(self) -> float:
        """The greater of the expected and observed counts, over the smaller."""
        counts = np.array([self.expected, self.observed])
        return float(counts.max() / (counts.min() + 1e-9))

    @property
    def p_value(self) -> float:
        """The one-sided probability of a count so far from the expected, if the forecast is right.

        Poisson's tails are written as incomplete gamma functions, which allow fractional counts.
        """
        expected_episodes = self.expected / self.dispersion
        observed_episodes = self.observed / self.dispersion
        if observed_episodes > expected_episodes:
            if observed_episodes > _SINGLE_EPISODE:
                return float(scipy.special.gammainc(observed_episodes, expected_episodes))
            return 1.0
        return float(scipy.special.gammaincc(observed_episodes + 1, expected_episodes))


def effective_points(points: Array, events: Array) -> Array:
    """The effective number of independent points in each bin of forecast probability.

    That is the number of points over the quasi-binomial dispersion, which is at least 1.

    Parameters
    ----------
    points, events : (event, bin, block)
        The number of points, and the number of them at which the event happened.

    Returns
    -------
    (event, bin)
    """
    total_points = points.sum(axis=-1)
    total_events = events.sum(axis=-1)
    frequencies = total_events / np.maximum(total_points, 1e-300)
    variance = ((events - frequencies[..., None] * points) ** 2).sum(axis=-1)
    binomial_variance = total_events * (1 - frequencies)
    # A bin with few events takes the dispersion of all the bins together.
    pooled_binomial_variance = binomial_variance.sum(axis=-1, keepdims=True) + 1e-300
    pooled = variance.sum(axis=-1, keepdims=True) / pooled_binomial_variance
    dispersion = (variance + _PRIOR_EVENTS * pooled) / (binomial_variance + _PRIOR_EVENTS)
    return np.asarray(total_points / np.maximum(dispersion, 1))
