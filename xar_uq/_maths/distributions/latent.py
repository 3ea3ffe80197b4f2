"""Each point's forecast parameters, and the location–scale distribution that they define.

A forecast takes the error, observed − forecast, to be

    error = centre + σ z

where the standardised residual z has a Gaussian or a learned *shape*. The stages of a model fill in
`Parameters`, each improving on those before. The resulting `LocationScale` is *latent*: censoring,
rounding and any back-transform are still to be applied to it.

The *centre* is the conditional bias. Errors, centre and σ are on the model's scale, that is, after
any transform.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.shapes import Corners, Shape


class Parameters(NamedTuple):
    """What may differ from point to point in the errors' distribution.

    Each field is an array with a value for each point, or one number for all. Centres, shifts and σ
    are in the errors' units, and variances in their square.

    Attributes
    ----------
    centre, sigma
        The location and the scale of the error.
    point_mass_probability
        The probability that the error is one of the values that repeat exactly.
    missing_variance
        The part of σ² that is owed to missing inputs.
    local_shift
        The part of the centre that is particular to the point's series, such as its station.
    network_shift
        The part of the centre that is owed to an input's mean over the network of stations.
    centre_variance
        The variance of ``network_shift``, where the network's mean had to be estimated.
    series_scale
        The factor in σ that sets apart series whose errors are of unlike size.
    freshness
        From 0 with no recent errors to draw on, to 1 with the usual amount.
    skew, tails
        Positions from 0 to 1 along the two axes of a shape that varies with the inputs.
    """

    centre: Array | float = 0.0
    sigma: Array | float = 1.0
    point_mass_probability: Array | float = 0.0
    missing_variance: Array | float = 0.0
    local_shift: Array | float = 0.0
    network_shift: Array | float = 0.0
    centre_variance: Array | float = 0.0
    series_scale: Array | float = 1.0
    freshness: Array | float = 0.0
    skew: Array | float = 0.0
    tails: Array | float = 0.0

    def shifted(self, shift: Array | float) -> "Parameters":
        """Add a shift (one for each point, or one for all) to the centre."""
        return self._replace(centre=self.centre + shift)

    def scaled(self, factor: Array | float) -> "Parameters":
        """Multiply σ by a factor, and the variance that missing inputs add by its square."""
        return self._replace(
            sigma=self.sigma * factor, missing_variance=self.missing_variance * factor**2
        )

    def with_rows(
        self, rows: Array, count: int, part: "Parameters", names: Iterable[str]
    ) -> "Parameters":
        """Return a copy in which some rows take new values of some fields.

        Parameters
        ----------
        rows : (changed row,)
            The indices of the rows that change.
        count
            The number of all the rows.
        part
            The parameters of just the rows that change.
        names
            The fields to take from ``part``. A field that is the same single number in both stays
            a single number.
        """
        changed = {}
        for name in names:
            old = getattr(self, name)
            new = getattr(part, name)
            if np.ndim(old) or np.ndim(new) or old != new:
                changed[name] = np.full(count, old, float)
                changed[name][rows] = new
        return self._replace(**changed)


@dataclass(frozen=True, eq=False)
class LocationScale(Distribution):
    """The distribution of mu + σ z at each point. All the arrays broadcast together.

    Attributes
    ----------
    shape
        The distribution of z: standard normal, or tables of quantiles.
    corners
        The rows of a tabulated shape that each point interpolates between, with their weights.
        A Gaussian has none.
    mu, sigma
        The location and the scale, on the model's scale. ``mu`` is the deterministic forecast plus
        the centre, or the centre alone for the distribution of an error.
    """

    shape: Shape
    corners: Corners
    mu: Array | float
    sigma: Array | float

    def quantile(self, level: Array) -> Array:
        return self._normal_to_value(scipy.special.ndtri(level))

    def from_normal(self, normal: Array) -> Array:
        return self._normal_to_value(normal)

    def cdf(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(self._value_to_normal(value)))

    def exceedance(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(-self._value_to_normal(value)))

    def pdf(self, value: Array) -> Array:
        z = (value - self.mu) / self.sigma
        return np.asarray(self.shape.pdf(z, self.corners) / self.sigma)

    def crps(self, observed: Array) -> Array:
        z = (observed - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.crps(z, self.corners))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self._value_to_normal(observed)

    def squared_cdf_integral(self, value: Array) -> Array:
        """Integrate the squared CDF from −∞ to the value, as the CRPS under censoring needs."""
        z = (value - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.squared_cdf_integral(z, self.corners))

    def _normal_to_value(self, normal: Array) -> Array:
        """Return the quantile at the level Φ(normal)."""
        z = self.shape.from_normal(normal, self.corners)
        return np.asarray(self.mu + self.sigma * z)

    def _value_to_normal(self, value: Array) -> Array:
        """Return the normal score Φ⁻¹(CDF(value))."""
        z = (value - self.mu) / self.sigma
        return self.shape.to_normal(z, self.corners)
