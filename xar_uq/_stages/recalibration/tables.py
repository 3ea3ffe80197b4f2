"""Apply a fitted recalibration to forecasts, by adding two axes to their table of quantiles.

A forecast is centre + σ z, where the centre includes the deterministic forecast. The distribution
of z, the *shape*, is a table of quantiles, from which CRPS and the mean follow in closed form. A
recalibration depends on the value itself, so it changes the shape differently at each centre and σ.

To keep the closed forms, the recalibrated quantiles of z are tabulated at a grid of *nodes* in the
centre and in 1/σ, and each point's are interpolated linearly. That is exact for a quantile which
lies at a fixed value. Beyond the centres of training the recalibration fades out, so it sets no
ceiling for a storm.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, count_edges_reached
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions import shapes
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._stages.contract.links import LinkPoints
from xar_uq._stages.recalibration.regression import Recalibration

# The numbers of nodes.
_CENTRE_NODES = 17
_SIGMA_NODES = 5
_FADE = 0.2  # of the centres' range; so far beyond it, nothing is left of the recalibration
# Normal scores beyond a table's last knot, for a tail that the recalibration makes lighter.
_OUTER_SCORES = np.array([6.5, 7, 8, 10])
_MAX_NORMAL_SCORE = 40  # stands for infinity
_MIN_SLOPE = 1e-7  # of z on its normal score, which keeps a table invertible


class Nodes(NamedTuple):
    """The grid at which a recalibrated shape is tabulated. Both arrays increase.

    Attributes
    ----------
    centres : (centre node,)
        On the model's scale. At the first and the last, the shape is left as it is.
    inverse_sigmas : (σ node,)
        Values of 1/σ.
    """

    centres: Annotated[Array, Saved("centres", _CENTRE_NODES)]
    inverse_sigmas: Annotated[Array, Saved("inverse_sigmas", _SIGMA_NODES)]

    @classmethod
    def of(cls, centres: Array, sigmas: Array) -> Self:
        """Place the nodes so that they span the training rows' centres and σ, each (row,)."""
        levels = scipy.special.ndtr(np.linspace(-3.3, 3.3, _CENTRE_NODES - 2))
        quantiles = np.quantile(centres, levels)
        low_sigma, high_sigma = np.quantile(sigmas, [0.002, 0.998]) * [0.99, 1.01]
        # Partly even spacing keeps the nodes apart, and a constant centre still gets a range.
        margin = low_sigma / 10
        even = np.linspace(quantiles[0] - margin, quantiles[-1] + margin, quantiles.size)
        inner_nodes = 0.7 * quantiles + 0.3 * even
        fade_distance = _FADE * np.ptp(even) + low_sigma
        first_node = inner_nodes[0] - fade_distance
        last_node = inner_nodes[-1] + fade_distance
        inverse_sigmas = 1 / np.geomspace(high_sigma, low_sigma, _SIGMA_NODES)
        return cls(np.r_[first_node, inner_nodes, last_node], inverse_sigmas)


@dataclass(frozen=True, eq=False)
class RecalibrationFunction:
    """A picklable function that recalibrates the distributions of points in any group.

    A group is a part of the data, such as one lead time, that has its own fit.

    Attributes
    ----------
    recalibrations : tuple of Recalibration or None
        One for each group; None where a group is left as it is.
    nodes : Nodes
        The groups' nodes, stacked as (group, node).
    """

    recalibrations: tuple[Recalibration | None, ...]
    nodes: Nodes

    @classmethod
    def of(cls, groups: Sequence[tuple[Recalibration, Nodes] | None]) -> Self:
        """Stack each group's recalibration and nodes. A group without any gets arbitrary nodes."""
        arbitrary_nodes = Nodes(np.arange(_CENTRE_NODES), 1.0 + np.arange(_SIGMA_NODES))
        fits = [group or (None, arbitrary_nodes) for group in groups]
        recalibrations = tuple(recalibration for recalibration, _ in fits)
        centres = np.array([nodes.centres for _, nodes in fits])
        inverse_sigmas = np.array([nodes.inverse_sigmas for _, nodes in fits])
        return cls(recalibrations, Nodes(centres, inverse_sigmas))

    def __call__(self, latent: LocationScale, points: LinkPoints) -> LocationScale:
        """Swap in the recalibrated table, and locate each point along its two new axes."""
        assert isinstance(latent.shape, shapes.Empirical)
        centre_positions = _node_positions(points.centre, self.nodes.centres, points.groups)
        corners = shapes.split_corners(latent.corners, centre_positions, _CENTRE_NODES)
        sigma_positions = _node_positions(
            1 / latent.sigma, self.nodes.inverse_sigmas, points.groups
        )
        corners = shapes.split_corners(corners, sigma_positions, _SIGMA_NODES)
        return replace(latent, shape=_recalibrated_shape(self, latent.shape), corners=corners)


def _node_positions(values: Array | float, nodes: Array, groups: Array) -> Array:
    """Find each value's fractional index among its group's nodes, held within their range.

    Parameters
    ----------
    values : (...) or float
        The centre, or 1/σ, of each point.
    nodes : (group, node)
        Increasing, in the values' units.
    groups : (...) of int
        The index of each value's group.
    """
    lower_index = count_edges_reached(np.asarray(values), nodes[:, 1:-1], groups)
    lower_node = nodes[groups, lower_index]
    upper_node = nodes[groups, lower_index + 1]
    fraction = np.nan_to_num((values - lower_node) / (upper_node - lower_node))
    return np.asarray(lower_index + fraction.clip(0, 1))


@functools.lru_cache(maxsize=8)
def _recalibrated_shape(
    function: RecalibrationFunction, shape: shapes.Empirical
) -> shapes.Empirical:
    """Recalibrate every row of a shape's table at every pair of nodes.

    The result is cached, since every piece of a forecast needs the same table.
    """
    row_count, knot_count = shape.table.shape
    group_count = len(function.recalibrations)
    table = np.empty((row_count, _CENTRE_NODES, _SIGMA_NODES, knot_count))
    table[:] = shape.table[:, None, None]
    for row, quantiles in enumerate(shape.table):
        group = row * group_count // row_count  # each group has equally many consecutive rows
        recalibration = function.recalibrations[group]
        if recalibration:
            inner_centres = function.nodes.centres[group, 1:-1]
            inverse_sigmas = function.nodes.inverse_sigmas[group]
            table[row, 1:-1] = _recalibrated_quantiles(
                recalibration, quantiles, inner_centres, inverse_sigmas
            )
    node_counts = (*shape.nodes, _CENTRE_NODES, _SIGMA_NODES)
    return shapes.Empirical(table.reshape(-1, knot_count), node_counts)


def _recalibrated_quantiles(
    recalibration: Recalibration, quantiles: Array, centres: Array, inverse_sigmas: Array
) -> Array:
    """Recalibrate one quantile function of z at each pair of a centre and a σ.

    The new CDF is evaluated at every z where it may bend, and is then inverted by interpolation.

    Parameters
    ----------
    recalibration : Recalibration
        The fitted change to a value's normal score.
    quantiles : (knot,)
        The quantiles of z at the normal scores `shapes.knots`.
    centres : (centre,)
        On the model's scale.
    inverse_sigmas : (σ,)
        Values of 1/σ, with σ on the model's scale.

    Returns
    -------
    (centre, σ, knot)
    """
    shape = shapes.Empirical.stacked([quantiles])
    only_table: shapes.Corners = [(np.array(0), 1.0)]
    knots = shapes.knots(quantiles.size)
    centres = centres[:, None, None]
    inverse_sigmas = inverse_sigmas[:, None]

    z_at_levels = (recalibration.levels - centres) * inverse_sigmas
    grid_shape = z_at_levels.shape[:2]
    z_at_knots = shape.from_normal(np.r_[-_OUTER_SCORES, knots, _OUTER_SCORES], only_table)
    z_at_knots = np.broadcast_to(z_at_knots, (*grid_shape, z_at_knots.size))
    z = np.sort(np.concatenate([z_at_levels, z_at_knots], axis=-1), axis=-1)

    values = centres + z / inverse_sigmas
    scores = recalibration.normal_scores(shape.to_normal(z, only_table), values)
    scores = np.maximum.accumulate(scores.clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE), axis=-1)
    by_node = zip(scores.reshape(-1, z.shape[-1]), z.reshape(-1, z.shape[-1]), strict=True)
    inverted = np.array([np.interp(knots, node_scores, node_z) for node_scores, node_z in by_node])
    return np.asarray((inverted + _MIN_SLOPE * knots).reshape(*grid_shape, -1))
