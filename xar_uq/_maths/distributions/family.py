"""From each point's parameters to its distribution."""

import math
from dataclasses import dataclass

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounded import Bounded, Mended, Mending
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.directions import Circular, Turn
from xar_uq._maths.distributions.latent import Distribution, Parameters, WithTies
from xar_uq._maths.distributions.law import Law
from xar_uq._maths.distributions.levels import Levels, Rounded
from xar_uq._maths.distributions.shapes import AXES, Blend, Gaussian, Shape
from xar_uq._maths.distributions.ties import Ties
from xar_uq._maths.distributions.transforms import Transform, Transformed

_LEAST_SHARE = 0.1  # of the variance is left, however much rounding seems to explain
_UNTAMED = 4.0, 7.0  # σ above the centre, for a learned shape and for a Gaussian


@dataclass(frozen=True, eq=False)
class Family:
    """What the distributions of a model have in common."""

    shape: Shape = Gaussian()
    ties: Ties | None = None
    bounds: Bounds | None = None
    mendings: Array | None = None  # (groups, the two bounds, the fields of `Mending`)
    levels: Levels | None = None
    turn: Turn | None = None
    transform: Transform | None = None  # the rest is on its scale

    @property
    def needs_forecast(self) -> bool:
        """Whether even the error's distribution depends on the deterministic forecast."""
        return bool(self.bounds or self.levels or self.transform)

    def at(self, groups: Array, forecast: Array | float, parameters: Parameters) -> Law:
        """The distribution of a deterministic forecast plus its error."""
        law = self._law(groups, forecast, 0.0, parameters)
        if self.transform:
            reach = _UNTAMED[isinstance(self.shape, Gaussian)] * parameters.sigma
            return Transformed(law, self.transform, forecast + parameters.centre + reach)
        return Circular(law, self.turn, forecast + parameters.centre) if self.turn else law

    def of_errors(self, groups: Array, forecast: Array | float, parameters: Parameters) -> Law:
        """That of the error alone, on the model's scale."""
        return self._law(groups, 0.0, forecast, parameters)

    def bounded_by(self, origin: Array | float) -> Bounds:
        """The bounds before any rounding, less an origin."""
        bounds = self.bounds or Bounds()
        return (self.levels.inside(bounds) if self.levels else bounds).about(origin)

    def _law(
        self, groups: Array, forecast: Array | float, origin: Array | float, parameters: Parameters
    ) -> Law:
        mu, sigma = forecast + parameters.centre, parameters.sigma
        blend = self.shape.blend(groups, [getattr(parameters, axis) for axis in AXES])
        if self.levels:
            mu, sigma = self._unrounded(blend, mu, sigma, self.levels.gap_at(origin + mu))
        latent = Distribution(self.shape, blend, mu, sigma)
        if self.ties:
            latent = WithTies(
                self.shape, blend, mu, sigma, self.ties, groups, forecast, parameters.tie_chance
            )
        law: Law = latent
        if self.mendings is not None:
            low, high = (Mending(*own[:, groups]) for own in self.mendings.transpose(1, 2, 0))
            law = Mended(latent, self.bounded_by(origin), (low, high))
        elif self.bounds:
            law = Bounded(latent, self.bounded_by(origin))
        return Rounded(law, self.levels, origin) if self.levels else law

    def _unrounded(
        self, blend: Blend, mu: Array | float, sigma: Array | float, step: Array
    ) -> tuple[Array, Array]:
        """The errors hold the rounding already, so its variance comes out: Sheppard's rule."""
        spread = sigma * math.sqrt(math.pi) * self.shape.half_mean_difference(blend)
        narrower = sigma * np.sqrt(np.maximum(1 - (step / spread) ** 2 / 12, _LEAST_SHARE))
        return mu + (sigma - narrower) * self.shape.from_normal(np.array(0.0), blend), narrower


def constant_crps(
    errors: Array, sigma: Array | float, bounds: Bounds | None, forecast: Array | float
) -> Array:
    """The baseline of skill: a Gaussian of one σ about the forecast, within any bounds."""
    law = Family(bounds=bounds).of_errors(np.array(0), forecast, Parameters(sigma=sigma))
    return law.crps(errors)
