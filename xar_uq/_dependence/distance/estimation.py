"""Fit a Matérn kernel in distance to a sample variogram, for the copula that joins scenarios.

The kernel has a nugget, a short term and a long term, each with its own length along each axis. The
fit is nearest to the composite likelihood of the pairs' differences (Curriero and Lele, 1999). With
r the ratio of a bin's sample variogram to the kernel's, each raised by a small floor, it
minimises::

    Σ √(pairs in the bin) × (r − 1 − log r) + a weak pull toward the starting values

So errors in the variogram, which is one less the correlation, count relatively, and near neighbours
with their small variogram are fitted closely. The root keeps crowded bins from deciding alone. The
fitted lengths are in each axis's own units.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._dependence.distance.kernel import DistanceKernel
from xar_uq._dependence.distance.pairs import Pairs
from xar_uq._maths.axes import LABEL, DistanceAxis

_SMOOTHNESSES = 0.5, 1.5  # both are fitted, and the better is kept
_FLOOR = 0.02  # is added to a variogram, so that a near-perfect correlation cannot decide alone
_PRIOR_WEIGHT = 2e-3  # of a pull toward the start, which settles only what the data leave open
_LEAST_WEIGHT = 0.01  # of a term that is kept

_LONGEST = 1000.0  # length, in extents of the data: such a term correlates all points fully
# Two labels, such as two variables at a station, are one apart along an axis of their own.
_SHORTEST_FOR_LABELS = 0.05
_LONG_START_FOR_LABELS = 3.0


def fitted_kernel(axes: Sequence[DistanceAxis], pairs: Pairs) -> DistanceKernel:
    """Fit a kernel along some axes to pairs of normal scores.

    If the pairs have lags in time, as on a satellite's track, each term also decays
    exponentially in time.
    """
    bins = pairs.binned()
    has_lags = bool(bins.lags.any())
    # Any lag is fitted as the distance along one more axis.
    separations = np.vstack([bins.distances, bins.lags]) if has_lags else bins.distances
    is_label = [axis.kind == LABEL for axis in axes]
    if has_lags:
        is_label.append(False)
    extents = np.where(separations.any(axis=1), separations.max(axis=1), 1.0)
    start, bounds = _start_and_bounds(separations, extents, is_label)

    def kernel_of(parameters: Array, smoothness: float) -> DistanceKernel:
        """Build the kernel from (parameter,) values, in the order of `_start_and_bounds`."""
        lengths = np.exp(parameters[:-2]).reshape(2, -1)
        sill, short_share = parameters[-2:]
        return DistanceKernel(
            axes=list(axes),
            weights=sill * np.array([short_share, 1 - short_share]),
            lengths=lengths[:, : len(axes)],
            smoothness=smoothness,
            time_constants=lengths[:, -1] if has_lags else None,
            extents=extents[: len(axes)],
        )

    sample_variogram = 1 - bins.correlations + _FLOOR
    weights = np.sqrt(bins.counts) / np.sqrt(bins.counts).sum()
    root_weights = np.sqrt(weights)

    def residuals(parameters: Array, smoothness: float) -> Array:
        """Return the (bin + parameter,) weighted deviance residuals, and then the prior's."""
        correlations = kernel_of(parameters, smoothness).correlation(bins.distances, bins.lags)
        ratios = sample_variogram / (1 - correlations + _FLOOR)
        deviances = 2 * np.maximum(ratios - 1 - np.log(ratios), 0)
        signed_roots = np.sign(ratios - 1) * np.sqrt(deviances)
        return np.append(root_weights * signed_roots, _PRIOR_WEIGHT * (parameters - start))

    options = {"bounds": bounds, "ftol": 1e-4, "max_nfev": 40}
    fits = {
        smoothness: scipy.optimize.least_squares(residuals, start, args=[smoothness], **options)
        for smoothness in _SMOOTHNESSES
    }
    best = min(fits, key=lambda smoothness: fits[smoothness].cost)
    return _without_weak_terms(kernel_of(fits[best].x, best))


def _start_and_bounds(
    separations: Array, extents: Array, is_label: list[bool]
) -> tuple[Array, tuple[list[float], list[float]]]:
    """Return the parameters' starting values, and their lower and upper bounds.

    The parameters are the short term's log length along each axis, then the long term's, then the
    sill, which is one less the nugget, and last the short term's share of the sill.

    Parameters
    ----------
    separations : (axis, bin)
        The distances along each axis, and last any lags in time.
    extents : (axis,)
        The greatest separations.
    is_label
        For each axis, whether it separates labels and not positions.
    """
    nearest = np.array(
        [
            along_axis[along_axis > 0].min(initial=extent)
            for along_axis, extent in zip(separations, extents, strict=True)
        ]
    )
    shortest = np.where(is_label, _SHORTEST_FOR_LABELS, nearest / 2)
    # An axis along which no two points differ gets no decay, rather than a made-up one.
    shortest = np.where(separations.any(axis=1), shortest, _LONGEST / 2)
    low, high = np.log(shortest), np.log(_LONGEST * extents)

    short_lengths = np.sqrt(nearest * extents)
    long_lengths = np.where(is_label, _LONG_START_FOR_LABELS, extents)
    log_lengths = np.log([short_lengths, long_lengths]).clip(low + 1e-3, high)
    start = np.concatenate([log_lengths.ravel(), [0.999, 0.5]])
    return start, ([*low, *low, 0, 0], [*high, *high, 1, 1])


def _without_weak_terms(kernel: DistanceKernel) -> DistanceKernel:
    """Give a negligible term's weight to the other, since sampling any term takes equal time."""
    is_kept = kernel.weights >= min(_LEAST_WEIGHT, kernel.weights.max())
    weights = kernel.weights[is_kept]
    time_constants = None if kernel.time_constants is None else kernel.time_constants[is_kept]
    return replace(
        kernel,
        weights=weights * (kernel.weights.sum() / max(weights.sum(), 1e-300)),
        lengths=kernel.lengths[is_kept],
        time_constants=time_constants,
    )
