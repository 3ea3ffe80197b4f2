"""How much independent evidence a group's record holds, and whether its errors drift through it."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._stages.contract.held_out import HeldOut

_FEWEST_BLOCKS = 8  # through which a drift is sought
_SURE = 4.0  # standard errors
_LEAST_SHIFT, _LEAST_GROWTH = 0.25, 0.3  # from the first block to the last: in σ, and as a share


class RecordDiagnostics(NamedTuple):
    """Each drift runs from the start of training to its end, and is zero unless it is clear.

    Attributes
    ----------
    episodes : float
        The effective number of independent times.
    centre_drift : float
        The change in the mean held-out residual, in the errors' units.
    spread_drift : float
        The change in the residuals' size in σ, as a share of its mean.
    """

    episodes: Annotated[float, Saved("episodes")]
    centre_drift: Annotated[float, Saved("centre_drift")]
    spread_drift: Annotated[float, Saved("spread_drift")]

    @classmethod
    def of(cls, held_out: HeldOut) -> Self:
        """From the forecast without recent errors."""
        held_out = held_out.static
        sample, episodes = held_out.sample, held_out.episodes
        if sample.blocks_in_time is None:
            return cls(episodes, 0.0, 0.0)
        z = held_out.standardised_residuals
        shift = _clear_change(z, sample.blocks, sample.weights, _LEAST_SHIFT)
        sizes = np.abs(z - z @ sample.weights)
        sizes /= sizes @ sample.weights + 1e-300
        growth = _clear_change(sizes, sample.blocks, sample.weights, _LEAST_GROWTH)
        usual_sigma = float(np.sum(held_out.parameters.sigma * sample.weights))
        return cls(episodes, shift * usual_sigma, growth)


def _clear_change(values: Array, blocks: Array, weights: Array, least: float) -> float:
    """The rise of a line through the blocks' means, if it is both sure and large."""
    totals = np.bincount(blocks, weights)
    if totals.size < _FEWEST_BLOCKS:
        return 0.0
    means = np.bincount(blocks, weights * values) / totals
    means -= means.mean()
    position = (np.arange(totals.size) + 0.5) / totals.size - 0.5
    rise = position @ means / (position @ position)
    scatter = np.sum((means - rise * position) ** 2) / (totals.size - 2)
    is_sure = rise**2 * (position @ position) > _SURE**2 * scatter
    return float(rise) if is_sure and abs(rise) > least else 0.0
