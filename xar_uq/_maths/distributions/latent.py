"""Each point's parameters, and the distribution with that centre and σ."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.shapes import Corners, Shape


class Parameters(NamedTuple):
    """What may differ from point to point in the errors' distribution."""

    centre: Array | float = 0.0
    sigma: Array | float = 1.0
    point_mass_probability: Array | float = 0.0
    missing_variance: Array | float = 0.0  # the part of σ² that is owed to missing inputs
    local_shift: Array | float = 0.0  # the part of the centre that is the series' own
    network_shift: Array | float = 0.0  # the part that is owed to a mean over the network
    centre_variance: Array | float = 0.0  # of that part, where the mean had to be estimated
    series_scale: Array | float = 1.0  # the part of σ that sets series of unlike size apart
    freshness: Array | float = 0.0  # from 0 with no recent errors, to 1 with the usual amount
    skew: Array | float = 0.0  # positions from 0 to 1 in a varying shape
    tails: Array | float = 0.0

    def shifted(self, shift: Array | float) -> "Parameters":
        """With so much added to the centre."""
        return self._replace(centre=self.centre + shift)

    def scaled(self, factor: Array | float) -> "Parameters":
        """With σ times a factor, and the part of σ² that missing inputs add likewise."""
        return self._replace(
            sigma=self.sigma * factor, missing_variance=self.missing_variance * factor**2
        )

    def with_rows(
        self, rows: Array, count: int, part: "Parameters", names: Iterable[str]
    ) -> "Parameters":
        """The parameters of ``count`` rows, with the named fields of some rows from ``part``."""
        changed = {}
        for name in names:
            old, new = getattr(self, name), getattr(part, name)
            if np.ndim(old) or np.ndim(new) or old != new:
                changed[name] = np.full(count, old, float)
                changed[name][rows] = new
        return self._replace(**changed)


@dataclass(frozen=True, eq=False)
class LocationScale(Distribution):
    """mu + σ·z, where z has the point's own shape."""

    shape: Shape
    corners: Corners
    mu: Array | float
    sigma: Array | float

    def quantile(self, level: Array) -> Array:
        return self._value(scipy.special.ndtri(level))

    def from_normal(self, normal: Array) -> Array:
        return self._value(normal)

    def cdf(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(self._normal(value)))

    def exceedance(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(-self._normal(value)))

    def pdf(self, value: Array) -> Array:
        return np.asarray(self.shape.pdf((value - self.mu) / self.sigma, self.corners) / self.sigma)

    def crps(self, observed: Array) -> Array:
        z = (observed - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.crps(z, self.corners))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self._normal(observed)

    def squared_cdf_integral(self, value: Array) -> Array:
        """∫ F² from −∞ to the value."""
        z = (value - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.squared_cdf_integral(z, self.corners))

    def _value(self, normal: Array) -> Array:
        return np.asarray(self.mu + self.sigma * self.shape.from_normal(normal, self.corners))

    def _normal(self, value: Array) -> Array:
        return self.shape.to_normal((value - self.mu) / self.sigma, self.corners)
