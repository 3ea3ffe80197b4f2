"""Thin the upper tail of a forecast on a log10 scale, as models of file format 3 do.

A heavy tail in the logarithm has no finite mean in the original units. So beyond a knee k, a value
t on the log scale becomes k + w ln(1 + (t − k)/w), with a width w. In format 3 the knee lies at the
greatest training value, or a fixed number of σ above the centre if that is higher.

That can leave absurd quantiles where σ is large. So as the 99.9 % quantile goes from 1 to 1.5
decades above the greatest training value (or above the centre, if that is higher), the knee comes
down to that value and the width narrows. No new fit learns this stage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np

from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._stages.bounds.censoring import Censored
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.far_tail import Thinned

_FAR_NORMAL_SCORE = np.array(3.09)  # of the 99.9 % quantile
# The decades by which that quantile may pass the lowest knee: with no change, and with the most.
_PLAUSIBLE_EXCESS = 1.0
_ABSURD_EXCESS = 1.5
# Widths in decades. With the first, the amount itself grows linearly in t beyond the knee.
_FORMAT_3_WIDTH = 1 / np.log(10)
_NARROW_WIDTH = 0.1
# How many σ the knee lies above the centre at least, for each kind of shape.
_EMPIRICAL_KNEE_SIGMAS = 4.0
_GAUSSIAN_KNEE_SIGMAS = 7.0


@dataclass(frozen=True, eq=False)
class Format3Tail(Link):
    """The stage that thins the upper tail of each point's distribution."""

    key = "format_3_tail"
    needs_forecast = True

    log_maximum: Annotated[float, Saved("record")]  # log10 of the greatest value in training

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Make the function that thins distributions. All the fitted groups share one maximum."""
        log_maximum = next(stage.log_maximum for stage in groups if stage)
        knee_sigmas = _EMPIRICAL_KNEE_SIGMAS if recipe.empirical else _GAUSSIAN_KNEE_SIGMAS
        return partial(_thin_tail, log_maximum, knee_sigmas, recipe.unrounded_bounds)


def _thin_tail(
    log_maximum: float, knee_sigmas: float, bounds: Bounds, inner: Distribution, points: LinkPoints
) -> Distribution:
    """Wrap a distribution in one whose upper tail is thinned. All values are on the log10 scale.

    Parameters
    ----------
    log_maximum
        The greatest value in training.
    knee_sigmas
        How many σ above the centre the knee lies at least, unless the tail is absurd.
    bounds
        Those of the observed value.
    inner
        The distribution at each point, of the value less ``points.origin``.
    points
        Each point's centre, σ and origin.
    """
    centre = points.centre
    uncensored = inner.latent if isinstance(inner, Censored) else inner
    assert isinstance(uncensored, LocationScale)
    format_3_knee = np.maximum(centre + knee_sigmas * points.parameters.sigma, log_maximum)
    lowest_knee = np.maximum(centre, log_maximum)

    far_quantile = centre + replace(uncensored, mu=0.0).from_normal(_FAR_NORMAL_SCORE)
    excess = far_quantile - lowest_knee
    tightening = ((excess - _PLAUSIBLE_EXCESS) / (_ABSURD_EXCESS - _PLAUSIBLE_EXCESS)).clip(0, 1)
    knee = format_3_knee + tightening * (lowest_knee - format_3_knee)
    width = _FORMAT_3_WIDTH + tightening * (_NARROW_WIDTH - _FORMAT_3_WIDTH)
    return Thinned(inner, knee - points.origin, width, bounds.high - points.origin)
