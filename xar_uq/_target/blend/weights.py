"""Hold the learned weights of a blend of competing forecast models, and apply them at each point.

The observation and the models are taken as jointly Gaussian. One matrix of *moments*, the mean of
v vᵀ for the *terms* v = (1, observation, first model, second model, ...), then gives the regression
of the observation on whichever models are present (Granger and Ramanathan 1984). That regression is
the blend. The moments are first shrunk toward those of exchangeable models, whose
weights are equal (Diebold and Pauly 1990).

The weights may also vary with a *condition*, such as the lead, which has moments at each of a few
knots. With s the shares that interpolate between knots,

    blend = overall + Σ over conditions and knots of s · (blend at the knot − overall)
"""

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
from xar_uq._target.blend.conditions import BLEND_VALUE, Condition


class Variation(NamedTuple):
    """How the weights vary with one condition.

    Attributes
    ----------
    condition
        The variable and its knots.
    moments : (knot, term, term)
        Those at each knot, not yet shrunk.
    shrinkage
        How far they are moved toward equal weights, from 0 to 1.
    """

    condition: Annotated[Condition, Saved("condition")]
    moments: Annotated[Array, Saved("moments", "knot", "term", "term")]
    shrinkage: Annotated[float, Saved("shrinkage")]


@dataclass(frozen=True, eq=False)
class BlendWeights:
    """All that is needed to blend the models at new points.

    The methods `blend`, `disagreement` and `excess_variance` return (point,), and take:

    - ``models``, (point, model), with NaN for a missing model. They are in the observation's
      units, or are roots or logarithms of those if the blend is made on such a scale;
    - ``positions``, a (point,) array for each variation. It locates the point among the knots,
      counted from zero, so 1.5 is halfway from the second to the third. The array is ignored for a
      variation with the blend's own value, whose positions are computed here.

    Attributes
    ----------
    origin, unit
        The moments are those of (value − origin) / unit.
    is_relative
        Whether each point's origin is the models' own mean there. Dates and directions need that,
        since they have no typical value toward which a forecast could be drawn.
    moments : (term, term)
        Those of all the training rows, not yet shrunk.
    shrinkage
        How far the overall moments are moved toward equal weights, from 0 to 1.
    within_series_share
        The share of the blend's error variance that is left once each series' mean is taken out.
    usual_disagreement : (2,)
        The ends of the central 99 % of the models' disagreement in training.
    variations
        Each adds to the blend the difference between its own forecast and the overall one.
    """

    origin: Annotated[float, Saved("origin")]
    unit: Annotated[float, Saved("unit")]
    is_relative: Annotated[bool, Saved("relative")]
    moments: Annotated[Array, Saved("moments", "term", "term")]
    shrinkage: Annotated[float, Saved("shrinkage")]
    within_series_share: Annotated[float, Saved("within_series_share")]
    usual_disagreement: Annotated[Array, Saved("usual_disagreement", 2)]
    variations: Annotated[list[Variation], Saved("variations")]

    def blend(self, models: Array, *positions: Array) -> Array:
        """Combine (point, model) forecasts into one at each point; NaN where all are missing."""
        origin, terms = self._standardise(models)
        overall = regression.combined(self._shrunk_moments, terms)
        blend = overall
        for variation, shares in self._knot_shares(overall, positions):
            moments = regression.shrunk(variation.moments, variation.shrinkage)
            at_knots = regression.combined_at_knots(moments, terms)
            blend = blend + (shares * (at_knots - overall[:, None])).sum(axis=1)
        return np.where(terms.model_counts, origin + self.unit * blend, np.nan)

    def disagreement(self, models: Array, *positions: Array) -> Array:
        """Measure how far (point, model) forecasts are from each other, where 1 is usual.

        It is the root mean square of their contrasts in the Mahalanobis metric, and NaN for fewer
        than two models. Where a model is missing, it is clipped to ``usual_disagreement``. It does
        not depend on the ``positions``.
        """
        _, terms = self._standardise(models)
        values = regression.disagreement(self._shrunk_moments, terms)
        # Fewer models give a noisier value, which is kept within the range of training.
        has_every_model = terms.model_counts == models.shape[1]
        return np.where(has_every_model, values, values.clip(*self.usual_disagreement))

    def excess_variance(self, models: Array, *positions: Array) -> Array:
        """Find what the models that are NaN in (point, model) add to the blend's error variance.

        The result is a share of the error variance within a series, with every model present. It
        is zero where all the models are missing, since such a point has no forecast.
        """
        _, terms = self._standardise(models)
        by_pattern = regression.excess_variance(self.moments, self.shrinkage, terms.patterns)
        # The conditions' effects add in the logarithm of the ratio of variances.
        overall_log_ratio = np.log1p(by_pattern[terms.pattern_of])
        log_ratio = overall_log_ratio
        overall_blend = regression.combined(self._shrunk_moments, terms)
        for variation, shares in self._knot_shares(overall_blend, positions):
            by_knot_and_pattern = regression.excess_variance(
                variation.moments, variation.shrinkage, terms.patterns
            )
            at_knots = np.log1p(by_knot_and_pattern.T)[terms.pattern_of]  # (point, knot)
            changes = at_knots - overall_log_ratio[:, None]
            log_ratio = log_ratio + (shares * changes).sum(axis=1)
        excess = np.maximum(np.expm1(log_ratio), 0) / self.within_series_share
        return np.where(terms.model_counts, excess, 0.0)

    @property
    def overall_weights(self) -> Array:
        """The (model,) regression coefficients when every model is present."""
        all_but_observation = np.arange(len(self.moments)) != OBSERVATION
        (coefficients,) = regression.coefficients(self._shrunk_moments, all_but_observation[None])
        return coefficients[FIRST_MODEL:]

    @property
    def error_growth_without(self) -> Array:
        """The (model,) shares by which the blend's RMS error grows without each model."""
        # (model, term): the terms that are present when each model is left out.
        patterns = ~np.eye(len(self.moments), dtype=bool)[FIRST_MODEL:]
        patterns[:, OBSERVATION] = False
        excess = regression.excess_variance(self.moments, self.shrinkage, patterns)
        return np.asarray(np.sqrt(1 + excess) - 1)

    @cached_property
    def _shrunk_moments(self) -> Array:
        return regression.shrunk(self.moments, self.shrinkage)

    def _standardise(self, models: Array) -> tuple[Array, Terms]:
        """Return the (point,) origins of (point, model) forecasts, and their scaled terms."""
        origin = members.mean(models) if self.is_relative else np.full(len(models), self.origin)
        return origin, Terms.of((models - origin[:, None]) / self.unit)

    def _knot_shares(
        self, overall_blend: Array, positions: Sequence[Array]
    ) -> Iterator[tuple[Variation, Array]]:
        """Yield each variation with the (point, knot) shares that interpolate between its knots.

        A condition on the blend's own value reads the standardised (point,) ``overall_blend``.
        """
        for variation, knot_positions in zip(self.variations, positions, strict=True):
            condition = variation.condition
            if condition.name == BLEND_VALUE:
                knot_positions = condition.positions(overall_blend)
            yield variation, regression.knot_weights(knot_positions, condition.size)
