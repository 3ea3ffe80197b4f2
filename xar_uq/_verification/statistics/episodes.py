"""Whether an event came as often as its chances said, counting episodes and not points.

A storm fills many hours, so the count of stormy hours varies far more than Poisson's. It is taken
as quasi-Poisson (Wedderburn, 1974): a Poisson number of episodes, times the points in each. That
dispersion is estimated from the blocks of time.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array


class Count(NamedTuple):
    """Of one event, over some points.

    Attributes
    ----------
    dispersion : float
        About the number of points in one episode.
    """

    expected: float
    observed: float
    dispersion: float

    @classmethod
    def of(cls, expected: Array, observed: Array, least_dispersion: float) -> Self:
        """From the sums in each block. Few events say little of how they cluster."""
        total, count = float(expected.sum()), float(observed.sum())
        shares = expected / (total + 1e-300)
        scatter = float(np.sum((observed - count * shares) ** 2)) / max(
            1 - float(shares @ shares), 0.1
        )
        dispersion = max(scatter / max(count, 1e-300), 1.0)
        return cls(total, count, dispersion if count > total else max(dispersion, least_dispersion))

    @property
    def ratio(self) -> float:
        """The greater count over the smaller."""
        counts = np.array([self.expected, self.observed])
        return float(counts.max() / (counts.min() + 1e-9))

    @property
    def chance(self) -> float:
        """That of a count so far from the expected one, on its side, if the forecast is right."""
        expected, observed = self.expected / self.dispersion, self.observed / self.dispersion
        if observed > expected:
            return float(scipy.special.gammainc(observed, expected)) if observed > 1.5 else 1.0
        return float(scipy.special.gammaincc(observed + 1, expected))


def effective_points(points: Array, events: Array) -> Array:
    """How many independent points each bin of chance is worth.

    Parameters
    ----------
    points, events : (event, bin, block)
    """
    totals, counts = points.sum(axis=-1), events.sum(axis=-1)
    frequencies = counts / np.maximum(totals, 1e-300)
    scatter = ((events - frequencies[..., None] * points) ** 2).sum(axis=-1)
    binomial = counts * (1 - frequencies)
    # A bin with few events takes the dispersion of all the bins together.
    usual = scatter.sum(axis=-1, keepdims=True) / (binomial.sum(axis=-1, keepdims=True) + 1e-300)
    return np.asarray(totals / np.maximum((scatter + 5 * usual) / (binomial + 5), 1))
