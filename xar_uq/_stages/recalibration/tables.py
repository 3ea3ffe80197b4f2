"""Turn a recalibration into more axes of the shape's table, so that the closed forms stay.

The recalibrated quantiles of z are tabulated at a grid of centres and σ, and a point's are
interpolated in the centre and in 1/σ. That is exact for a quantile that lies at a fixed level.
Beyond the centres of training the recalibration fades out, so it sets no ceiling for a storm.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, bins_of
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions import shapes
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._stages.contract.links import LinkPoints
from xar_uq._stages.recalibration.regression import Recalibration

CENTRES, SIGMAS = 17, 5
_FADE = 0.2  # of the centres' range, beyond which nothing is left of the recalibration
_FARTHER = np.array([6.5, 7, 8, 10])  # normal scores, for a tail that has become lighter


class Nodes(NamedTuple):
    """Both increase. At the first and the last centre the shape is left as it is."""

    centres: Annotated[Array, Saved("centres", CENTRES)]
    precisions: Annotated[Array, Saved("inverse_sigmas", SIGMAS)]

    @classmethod
    def of(cls, centres: Array, sigmas: Array) -> Self:
        levels = scipy.special.ndtr(np.linspace(-3.3, 3.3, CENTRES - 2))
        quantiles = np.quantile(centres, levels)
        low, high = np.quantile(sigmas, [0.002, 0.998]) * [0.99, 1.01]
        # Partly even spacing keeps the nodes apart, and a constant centre still gets a range.
        even = np.linspace(quantiles[0] - low / 10, quantiles[-1] + low / 10, quantiles.size)
        inner, fade = 0.7 * quantiles + 0.3 * even, _FADE * np.ptp(even) + low
        return cls(
            np.r_[inner[0] - fade, inner, inner[-1] + fade], 1 / np.geomspace(high, low, SIGMAS)
        )


@dataclass(frozen=True, eq=False)
class Recalibrated:
    """The link's function, for the points of all groups."""

    recalibrations: tuple[Recalibration | None, ...]
    nodes: Nodes  # each has a row for each group

    @classmethod
    def of(cls, groups: Sequence[tuple[Recalibration, Nodes] | None]) -> Self:
        unused = None, Nodes(np.arange(CENTRES), 1.0 + np.arange(SIGMAS))
        recalibrations, nodes = zip(*(group or unused for group in groups), strict=True)
        return cls(recalibrations, Nodes(*map(np.array, zip(*nodes, strict=True))))

    def __call__(self, latent: LocationScale, points: LinkPoints) -> LocationScale:
        assert isinstance(latent.shape, shapes.Empirical)
        blend = latent.corners
        for nodes, values in zip(self.nodes, (points.centre, 1 / latent.sigma), strict=True):
            blend = shapes.along_axis(blend, _places(values, nodes, points.groups), nodes.shape[1])
        return replace(latent, shape=_recalibrated(self, latent.shape), corners=blend)


def _places(values: Array | float, nodes: Array, groups: Array) -> Array:
    """Each value's position among its group's nodes, counted from zero."""
    below = bins_of(np.asarray(values), nodes[:, 1:-1], groups)
    low, high = nodes[groups, below], nodes[groups, below + 1]
    return np.asarray(below + np.nan_to_num((values - low) / (high - low)).clip(0, 1))


@functools.lru_cache(maxsize=8)
def _recalibrated(link: Recalibrated, shape: shapes.Empirical) -> shapes.Empirical:
    groups, knots = len(link.recalibrations), shape.table.shape[1]
    table = np.empty((len(shape.table), CENTRES, SIGMAS, knots))
    table[:] = shape.table[:, None, None]
    for row, quantiles in enumerate(shape.table):
        group = row * groups // len(table)
        if recalibration := link.recalibrations[group]:
            centres, precisions = link.nodes.centres[group, 1:-1], link.nodes.precisions[group]
            table[row, 1:-1] = _quantiles(recalibration, quantiles, centres, precisions)
    return shapes.Empirical(table.reshape(-1, knots), (*shape.nodes, CENTRES, SIGMAS))


def _quantiles(
    recalibration: Recalibration, table: Array, centres: Array, precisions: Array
) -> Array:
    """(centre, σ, knot): one row of a table, recalibrated at each pair of nodes."""
    shape, knots = shapes.Empirical.stacked([table]), shapes.knots(table.size)
    blend: shapes.Corners = [(np.array(0), 1.0)]
    centres, precisions = centres[:, None, None], precisions[:, None]
    at_levels = (recalibration.levels - centres) * precisions
    at_knots = shape.from_normal(np.r_[-_FARTHER, knots, _FARTHER], blend)
    at_knots = np.broadcast_to(at_knots, (*at_levels.shape[:2], at_knots.size))
    z = np.sort(np.concatenate([at_levels, at_knots], axis=-1), axis=-1)
    normal = recalibration.normal_scores(shape.to_normal(z, blend), centres + z / precisions)
    normal = np.maximum.accumulate(normal.clip(-40, 40), axis=-1)
    rows = zip(normal.reshape(-1, z.shape[-1]), z.reshape(-1, z.shape[-1]), strict=True)
    quantiles = np.array([np.interp(knots, scores, values) for scores, values in rows])
    return np.asarray((quantiles + 1e-7 * knots).reshape(*z.shape[:2], -1))
