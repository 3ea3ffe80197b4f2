"""The cross-validated standardised residuals from which the errors' shape is learned.

A standardised residual is z = (error − centre) / σ, and the *shape* is its distribution, kept as a
table of quantiles. An observation on a bound is censored: it says only that z was at least that far
out. The table then approximates Turnbull's (1976) self-consistent estimate. A shape that varies
with the inputs is a grid of tables, along an index of skew and an index of tail weight.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions import shapes
from xar_uq._maths.distributions.bounds import Bounds, draw_beyond_bound
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.sample import has_spread, select_rows

_TURNBULL_ROUNDS = 6  # each multiplies the distance from convergence by the censored share
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples spread evenly between 0 and 1, modulo one
_MAX_NORMAL_SCORE = 6  # where a table ends


@dataclass(frozen=True, eq=False)
class StandardisedErrors:
    """The standardised residuals of a group's rows, without those on a point mass.

    A point mass is an error that repeats exactly. If the other rows are too few, or all equal,
    all rows count.

    Attributes
    ----------
    z : (row,)
        (error − centre) / σ. A censored value lies on its bound.
    weights : (row,)
        They sum to one.
    blocks : (row,)
        The index of each row's block of time.
    parameters : Parameters
        Each row's held-out centre, σ and positions along the shape's axes.
    bounds : Bounds
        The bounds on each row's z.
    sides : (row,)
        −1 where z is censored at the low bound, 1 at the high one, and otherwise 0.
    includes_point_masses : bool
        Whether the rows on point masses were kept, for lack of others.
    """

    z: Array
    weights: Array
    blocks: Array
    parameters: Parameters
    bounds: Bounds
    sides: Array
    includes_point_masses: bool

    @classmethod
    def of(cls, held_out: HeldOut) -> Self:
        """Standardise the errors by the centre and σ that earlier stages predict out of sample."""
        sample = held_out.sample
        parameters = held_out.parameters
        rows: Array | slice = slice(None)
        weights = sample.weights
        includes_point_masses = False
        is_on_mass = sample.is_on_point_mass
        if is_on_mass is not None:
            if has_spread(sample.errors[~is_on_mass]):
                rows = np.flatnonzero(~is_on_mass)
            else:
                includes_point_masses = True
            weights = weights[rows] / weights[rows].sum()
        bounds_on_z = sample.error_bounds.about(parameters.centre, parameters.sigma)
        return cls(
            z=(held_out.residuals / parameters.sigma)[rows],
            weights=weights,
            blocks=sample.blocks[rows],
            parameters=select_rows(parameters, rows),
            bounds=select_rows(bounds_on_z, rows),
            sides=sample.sides[rows],
            includes_point_masses=includes_point_masses,
        )

    def tabulate(self) -> tuple[Array, Array]:
        """Estimate the quantiles of z, and draw each censored value from them.

        The two are done in turns, starting from a Gaussian. So the table stays Gaussian where the
        bounds hide everything. If the rows include point masses, nothing is drawn, and the table is
        a Gaussian's with the root mean square of z.

        Returns
        -------
        table : (knot,)
            The quantiles of z at the normal scores `shapes.knots`.
        z : (row,)
            With each censored value replaced by a draw beyond its bound.
        """
        table = shapes.knots(shapes.TABLE_SIZES[0])  # the standard Gaussian's quantiles
        if self.includes_point_masses:  # they show no continuous shape, but only a scale
            return table * math.sqrt(self.z**2 @ self.weights), self.z
        for _ in range(_TURNBULL_ROUNDS if self.sides.any() else 1):
            z = self._draw_censored(shapes.Empirical.stacked([table]))
            table = shapes.tabulate(z, self.weights)
        return table, z

    def _draw_censored(self, shape: shapes.Empirical) -> Array:
        """Return z, (row,), with each censored value drawn from the shape beyond its bound."""
        rows = np.flatnonzero(self.sides)
        if not rows.size:
            return self.z
        sides = self.sides[rows]
        at_bounds = self.z[rows]
        corners = self.corners(shape, rows)
        uniform = np.empty(rows.size)  # not random, but evenly spread among rows with close bounds
        uniform[at_bounds.argsort()] = (0.5 + _GOLDEN_RATIO * np.arange(rows.size)) % 1
        scores = shape.to_normal(at_bounds, corners).clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
        drawn = shape.from_normal(draw_beyond_bound(scores, sides, uniform), corners)
        is_beyond_bound = sides * (drawn - at_bounds) > 0
        z = self.z.copy()
        z[rows] = np.where(is_beyond_bound, drawn, at_bounds)
        return z

    def corners(self, shape: shapes.Empirical, rows: Array) -> shapes.Corners:
        """Find the tables between which the indices ``rows`` (n,) interpolate, and the weights."""
        parameters = select_rows(self.parameters, rows)
        positions = [getattr(parameters, axis) for axis in shapes.AXES]
        only_group = np.array(0)
        return shape.corners(only_group, positions)
