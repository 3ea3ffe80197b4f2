"""Diagnose a training record: its effective sample size, and any drift of its errors through time.

Both are computed at the end of a fit from the cross-validated residuals, and are shown in the
printed model. They change no forecast. The effective sample size is by batch means. A drift is the
rise of a least-squares line through the means of contiguous blocks of time, if a t test finds it.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._stages.contract.held_out import HeldOut

_MIN_BLOCKS = 8  # no drift is sought through fewer blocks of time
_SIGNIFICANT_T = 4.0  # the standard errors by which a line must rise
_MIN_CENTRE_DRIFT = 0.25  # in σ, from the start of the record to its end
_MIN_SPREAD_DRIFT = 0.3  # as a share of the residuals' mean size


class RecordDiagnostics(NamedTuple):
    """The effective size of one group's training record, and the drifts of its errors.

    Each drift runs from the start of training to its end. It is zero unless it is both significant
    and large.

    Attributes
    ----------
    episodes : float
        The effective number of independent times.
    centre_drift : float
        The change in the mean held-out residual, in the errors' units.
    spread_drift : float
        The change in the standardised residuals' size, as a share of its mean.
    """

    episodes: Annotated[float, Saved("episodes")]
    centre_drift: Annotated[float, Saved("centre_drift")]
    spread_drift: Annotated[float, Saved("spread_drift")]

    @classmethod
    def of(cls, held_out: HeldOut) -> Self:
        """Diagnose the cross-validated forecasts that do not use recent errors."""
        held_out = held_out.static
        sample = held_out.sample
        episodes = held_out.episodes
        if sample.blocks_in_time is None:
            return cls(episodes, 0.0, 0.0)

        z = held_out.standardised_residuals
        drift_in_sigmas = _significant_rise(z, sample.blocks, sample.weights, _MIN_CENTRE_DRIFT)
        mean_sigma = float(np.sum(held_out.parameters.sigma * sample.weights))

        sizes = np.abs(z - z @ sample.weights)
        sizes /= sizes @ sample.weights + 1e-300
        spread_drift = _significant_rise(sizes, sample.blocks, sample.weights, _MIN_SPREAD_DRIFT)
        return cls(episodes, drift_in_sigmas * mean_sigma, spread_drift)


def _significant_rise(values: Array, blocks: Array, weights: Array, min_rise: float) -> float:
    """Fit a line through the blocks' means, and return its rise if that is significant and large.

    Parameters
    ----------
    values, weights : (row,)
        The quantity that may drift, and the weight of each row.
    blocks : (row,)
        The index of each row's block, in time order.
    min_rise : float
        In the values' units, over the whole record. For a smaller rise the result is zero.
    """
    block_weights = np.bincount(blocks, weights)
    block_count = block_weights.size
    if block_count < _MIN_BLOCKS:
        return 0.0
    means = np.bincount(blocks, weights * values) / block_weights
    means -= means.mean()
    times = (np.arange(block_count) + 0.5) / block_count - 0.5  # the record runs from −½ to ½
    rise = times @ means / (times @ times)
    residual_variance = np.sum((means - rise * times) ** 2) / (block_count - 2)
    is_significant = rise**2 * (times @ times) > _SIGNIFICANT_T**2 * residual_variance
    return float(rise) if is_significant and abs(rise) > min_rise else 0.0
