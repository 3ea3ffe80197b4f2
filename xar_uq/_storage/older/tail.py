"""The upper tail under a logarithm in format 3."""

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

_FAR = np.array(3.09)  # the normal score of the 99.9 % quantile
_PLAUSIBLE, _ABSURD = 1.0, 1.5  # decades by which that quantile passes the record
_TANGENT, _TIGHT = 1 / np.log(10), 0.1  # widths in decades; the first is that of format 3


@dataclass(frozen=True, eq=False)
class Format3Tail(Link):
    """The knee lay at the record, or so many σ above the centre if that was more.

    Where a forecast's far quantiles were absurd, it now comes down to the record, and the tail
    beyond it is drawn in further.
    """

    key = "format_3_tail"
    needs_forecast = True

    record: Annotated[float, Saved("record")]  # the logarithm of the greatest value in training

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        record = next(stage.record for stage in groups if stage)
        return partial(_thinned, record, 4.0 if recipe.empirical else 7.0, recipe.unrounded_bounds)


def _thinned(
    record: float, reach: float, bounds: Bounds, inner: Distribution, points: LinkPoints
) -> Distribution:
    centre, latent = points.centre, inner.latent if isinstance(inner, Censored) else inner
    assert isinstance(latent, LocationScale)
    knee = np.maximum(centre + reach * points.parameters.sigma, record)
    least = np.maximum(centre, record)
    far_quantile = centre + replace(latent, mu=0.0).from_normal(_FAR)
    share = ((far_quantile - least - _PLAUSIBLE) / (_ABSURD - _PLAUSIBLE)).clip(0, 1)
    knee = knee + share * (least - knee)
    width = _TANGENT + share * (_TIGHT - _TANGENT)
    return Thinned(inner, knee - points.origin, width, bounds.high - points.origin)
