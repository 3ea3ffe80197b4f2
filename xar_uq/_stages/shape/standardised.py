"""The held-out standardised errors from which a shape is learned."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions import shapes
from xar_uq._maths.distributions.bounds import Bounds, normal_beyond
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.sample import has_spread, on_rows

_ROUNDS = 6  # each leaves only the censored share of the last one's error
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class StandardisedErrors:
    """The rows that are not tied; or all, if too few of those are left."""

    z: Array
    weights: Array
    blocks: Array
    parameters: Parameters
    bounds: Bounds  # on z
    sides: Array
    all_tied: bool

    @classmethod
    def of(cls, held_out: HeldOut) -> Self:
        sample, parameters, tied = (
            held_out.sample,
            held_out.parameters,
            held_out.sample.is_on_point_mass,
        )
        enough = tied is not None and has_spread(sample.errors[~tied])
        rows = np.flatnonzero(~tied) if tied is not None and enough else slice(None)
        weights = sample.weights[rows]
        return cls(
            (held_out.residuals / parameters.sigma)[rows],
            weights if tied is None else weights / weights.sum(),
            sample.blocks[rows],
            on_rows(parameters, rows),
            on_rows(sample.error_bounds.about(parameters.centre, parameters.sigma), rows),
            sample.sides[rows],
            tied is not None and not enough,
        )

    def tabulated(self) -> tuple[Array, Array]:
        """Their quantile table, and z with each censored value drawn from it.

        The two are made in turns, starting from a Gaussian. That is Turnbull's self-consistent
        estimate, which stays Gaussian where the bounds hide everything.
        """
        table = shapes.knots(shapes.TABLE_SIZES[0])
        if self.all_tied:  # a Gaussian of their size
            return table * math.sqrt(self.z**2 @ self.weights), self.z
        for _ in range(_ROUNDS if self.sides.any() else 1):
            z = self._completed(shapes.Empirical.stacked([table]))
            table = shapes.tabulate(z, self.weights)
        return table, z

    def _completed(self, shape: shapes.Empirical) -> Array:
        """z, with each censored value drawn from the shape beyond its bound."""
        if not (rows := np.flatnonzero(self.sides)).size:
            return self.z
        blend, z = self.corners(shape, rows), self.z.copy()
        shares = np.empty(rows.size)  # evenly spread among rows with like bounds
        shares[z[rows].argsort()] = (0.5 + _GOLDEN * np.arange(rows.size)) % 1
        normal = shape.to_normal(z[rows], blend).clip(-6, 6)
        drawn = shape.from_normal(normal_beyond(normal, self.sides[rows], shares), blend)
        z[rows] = np.where(self.sides[rows] * (drawn - z[rows]) > 0, drawn, z[rows])
        return z

    def corners(self, shape: shapes.Empirical, rows: Array) -> shapes.Corners:
        parameters = on_rows(self.parameters, rows)
        return shape.corners(np.array(0), [getattr(parameters, axis) for axis in shapes.AXES])
