"""Fit a kernel to a variogram, by the composite likelihood of differences (Curriero and Lele 1999).

It weighs relative errors in one less the correlation, and so gets near neighbours right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._dependence.distance.kernel import DistanceKernel
from xar_uq._dependence.distance.pairs import Pairs
from xar_uq._maths.axes import LABEL, DistanceAxis

_SMOOTHNESSES = 0.5, 1.5
_FLOOR = 0.02  # is added to a variogram, so that a near-perfect correlation cannot decide alone
_LONGEST = 1000.0  # times the extent of the data: such a term is the same everywhere
_PRIOR = 2e-3  # toward the start, which settles only what the data leave open


def fitted_kernel(axes: Sequence[DistanceAxis], pairs: Pairs) -> DistanceKernel:
    """A short and a long term. They decay in time too, if the pairs have lags."""
    bins = pairs.binned()
    has_lags = bool(bins.lags.any())
    columns = np.vstack([bins.distances, bins.lags]) if has_lags else bins.distances
    extents = np.where(columns.any(axis=1), columns.max(axis=1), 1.0)
    nearest = np.array([c[c > 0].min(initial=e) for c, e in zip(columns, extents, strict=True)])
    is_label = [axis.kind == LABEL for axis in axes] + [False] * has_lags
    # An axis along which no two points differ gets no decay, rather than a made-up one.
    shortest = np.where(columns.any(axis=1), np.where(is_label, 0.05, nearest / 2), _LONGEST / 2)
    low, high = np.log(shortest), np.log(_LONGEST * extents)
    short, long = np.sqrt(nearest * extents), np.where(is_label, 3.0, extents)
    start = np.concatenate([np.log([short, long]).clip(low + 1e-3, high).ravel(), [0.999, 0.5]])
    bounds = [*low, *low, 0, 0], [*high, *high, 1, 1]

    def kernel_of(parameters: Array, smoothness: float) -> DistanceKernel:
        lengths, (sill, share) = np.exp(parameters[:-2]).reshape(2, -1), parameters[-2:]
        return DistanceKernel(
            axes=list(axes),
            weights=sill * np.array([share, 1 - share]),
            lengths=lengths[:, : len(axes)],
            smoothness=smoothness,
            time_constants=lengths[:, -1] if has_lags else None,
            extents=extents[: len(axes)],
        )

    seen = 1 - bins.correlations + _FLOOR
    roots = np.sqrt(np.sqrt(bins.counts) / np.sqrt(bins.counts).sum())

    def deviances(parameters: Array, smoothness: float) -> Array:
        expected = kernel_of(parameters, smoothness).correlation(bins.distances, bins.lags)
        ratios = seen / (1 - expected + _FLOOR)
        signed = np.sign(ratios - 1) * np.sqrt(2 * np.maximum(ratios - 1 - np.log(ratios), 0))
        return np.append(roots * signed, _PRIOR * (parameters - start))

    options = {"bounds": bounds, "ftol": 1e-4, "max_nfev": 40}
    fits = {
        smoothness: scipy.optimize.least_squares(deviances, start, args=[smoothness], **options)
        for smoothness in _SMOOTHNESSES
    }
    smoothness = min(fits, key=lambda smoothness: fits[smoothness].cost)
    return _without_trifles(kernel_of(fits[smoothness].x, smoothness))


def _without_trifles(kernel: DistanceKernel) -> DistanceKernel:
    """A term of under a hundredth costs as much to draw as any other."""
    is_kept = kernel.weights >= min(0.01, kernel.weights.max())
    weights = kernel.weights[is_kept]
    constants = None if kernel.time_constants is None else kernel.time_constants[is_kept]
    return replace(
        kernel,
        weights=weights * (kernel.weights.sum() / max(weights.sum(), 1e-300)),
        lengths=kernel.lengths[is_kept],
        time_constants=constants,
    )
