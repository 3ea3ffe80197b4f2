"""What was learned of the models' worth, and the blend that follows at each point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths import members
from xar_uq._maths.combination import regression
from xar_uq._maths.combination.regression import FIRST_MODEL, OBSERVATION, Terms
from xar_uq._target.blend.conditions import LEVEL, Condition


class Variation(NamedTuple):
    """The moments at each knot of one condition."""

    condition: Annotated[Condition, Saved("condition")]
    moments: Annotated[Array, Saved("moments", "knot", "term", "term")]
    shrinkage: Annotated[float, Saved("shrinkage")]


@dataclass(frozen=True, eq=False)
class BlendWeights:
    """Each method takes ``models``, which is (point, model) with NaN for a missing one.

    ``positions`` has an array of (point,) for each variation: the place among its knots.

    Attributes
    ----------
    origin, unit
        The moments are those of (value − origin) / unit.
    is_relative
        Whether each point's origin is the models' own mean there. Dates and directions need that,
        since they have no typical value toward which a forecast could be drawn.
    shrinkage
        How far the overall moments are moved toward equal weights, from 0 to 1.
    within_share
        The share of the blend's error variance that is left once each series' mean is taken out.
    usual_disagreement : (2,)
        Its range in training. Fewer models give a noisier value, which is kept within that.
    variations
        Each adds to the blend the difference between its own forecast and the overall one.
    """

    origin: Annotated[float, Saved("origin")]
    unit: Annotated[float, Saved("unit")]
    is_relative: Annotated[bool, Saved("relative")]
    moments: Annotated[Array, Saved("moments", "term", "term")]
    shrinkage: Annotated[float, Saved("shrinkage")]
    within_share: Annotated[float, Saved("within_series_share")]
    usual_disagreement: Annotated[Array, Saved("usual_disagreement", 2)]
    variations: Annotated[list[Variation], Saved("variations")]

    def blend(self, models: Array, *positions: Array) -> Array:
        origin, terms = self._terms(models)
        blend = overall = regression.combined(self._shrunk, terms)
        for variation, shares in self._shares(overall, positions):
            moments = regression.shrunk(variation.moments, variation.shrinkage)
            at_knots = regression.combined_at_knots(moments, terms)
            blend = blend + (shares * (at_knots - overall[:, None])).sum(axis=1)
        return np.where(terms.model_counts, origin + self.unit * blend, np.nan)

    def disagreement(self, models: Array, *positions: Array) -> Array:
        _, terms = self._terms(models)
        values = regression.disagreement(self._shrunk, terms)
        is_complete = terms.model_counts == models.shape[1]
        return np.where(is_complete, values, values.clip(*self.usual_disagreement))

    def excess_variance(self, models: Array, *positions: Array) -> Array:
        """What the missing models add to the error variance, over that within a series."""
        _, terms = self._terms(models)
        by_pattern = regression.excess_variance(self.moments, self.shrinkage, terms.patterns)
        overall = by_pattern[terms.pattern_of]
        logarithm = np.log1p(overall)
        for variation, shares in self._shares(regression.combined(self._shrunk, terms), positions):
            at_knots = regression.excess_variance(
                variation.moments, variation.shrinkage, terms.patterns
            ).T
            changes = np.log1p(at_knots)[terms.pattern_of] - np.log1p(overall)[:, None]
            logarithm = logarithm + (shares * changes).sum(axis=1)
        excess = np.maximum(np.expm1(logarithm), 0) / self.within_share
        return np.where(terms.model_counts, excess, 0.0)

    @property
    def overall_weights(self) -> Array:
        """(model,), with all of them present."""
        every_model = np.arange(len(self.moments)) != OBSERVATION
        return regression.coefficients(self._shrunk, every_model[None])[0, FIRST_MODEL:]

    @property
    def worths(self) -> Array:
        """(model,): the share by which the blend's RMS error grows without each."""
        patterns = ~np.eye(len(self.moments), dtype=bool)[FIRST_MODEL:]
        patterns[:, OBSERVATION] = False
        excess = regression.excess_variance(self.moments, self.shrinkage, patterns)
        return np.asarray(np.sqrt(1 + excess) - 1)

    @cached_property
    def _shrunk(self) -> Array:
        return regression.shrunk(self.moments, self.shrinkage)

    def _terms(self, models: Array) -> tuple[Array, Terms]:
        origin = members.mean(models) if self.is_relative else np.full(len(models), self.origin)
        return origin, Terms.of((models - origin[:, None]) / self.unit)

    def _shares(
        self, overall: Array, positions: Sequence[Array]
    ) -> Iterator[tuple[Variation, Array]]:
        for variation, places in zip(self.variations, positions, strict=True):
            condition = variation.condition
            places = condition.positions(overall) if condition.name == LEVEL else places
            yield variation, regression.knot_shares(places, condition.size)
