"""Learn a blend's weights from a sample of the training rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths import members
from xar_uq._maths.blocks import mean_and_error, series_means
from xar_uq._maths.combination.estimation import Estimation
from xar_uq._maths.combination.regression import Terms, disagreement, knot_shares, shrunk
from xar_uq._target.blend.conditions import LEVEL, Condition
from xar_uq._target.blend.weights import BlendWeights, Variation

_MOST_VARIATIONS = 2
_SURE, _WORTHWHILE = 2.5, 0.005  # standard errors; a fall in the mean squared error
_PLAINLY_SURE, _PLAIN_GAIN, _PLAIN_BIAS = 4.0, 0.03, 0.35  # the last in the members' spread
_WILD = 3.0  # times the 99th percentile of the errors, beyond which a row counts for less
_VAGUE = 100.0  # errors; a common offset of this size stands for a flat prior on the truth


class BlendRows(NamedTuple):
    """Rows in time order that have an observation and a model, on the scale of the blend."""

    observed: Array  # (row,)
    models: Array  # (row, model), with NaN for a missing one
    weights: Array  # (row,), which sum to one
    blocks: Array  # (row,)
    series: Array  # (row,), numbered; all the same unless each series gets a centre of its own


class Learner:
    """The estimation on scaled rows, and its results on the rows' own scale."""

    def __init__(self, rows: BlendRows, *, is_relative: bool) -> None:
        self._rows, self._is_relative = rows, is_relative
        self._offsets = _series_offsets(rows)
        rows = rows._replace(observed=rows.observed - self._offsets)
        errors = rows.models - rows.observed[:, None]
        sizes = np.nanmax(np.abs(errors), axis=1)
        limit = _WILD * float(np.quantile(sizes, 0.99)) or float(sizes.max()) or 1.0
        weights = rows.weights * np.minimum(1, limit / (sizes + 1e-300)) ** 2
        weights /= weights.sum()
        self._unit = float(np.sqrt(np.nanmin(errors**2, axis=1) @ weights)) or limit

        self._origin = 0.0 if is_relative else float(rows.observed @ weights)
        self._origins = np.full(sizes.size, self._origin)
        if is_relative:
            signs = np.random.default_rng(0).choice([-1, 1], sizes.size)
            self._origins = members.mean(rows.models) + _VAGUE * self._unit * signs
        models = (rows.models - self._origins[:, None]) / self._unit
        observed = (rows.observed - self._origins) / self._unit
        self._estimation = Estimation(Terms.of(models, observed), weights, rows.blocks)

    @property
    def held_out(self) -> Array:
        """(row,): the blend with overall weights, from folds that left the row out."""
        return np.asarray(self._origins + self._offsets + self._unit * self._estimation.held_out)

    def are_plainly_unlike(self) -> bool:
        """Whether the models differ more in worth or in bias than an ensemble's members do."""
        gain = self._estimation.gain_over_equal_weights
        if gain.mean > max(_PLAIN_GAIN, _PLAINLY_SURE * gain.error):
            return True
        rows = self._rows
        departures = np.nan_to_num(rows.models - members.mean(rows.models)[:, None])
        spread = np.sqrt((departures**2).mean(axis=1) @ rows.weights)
        biases = (mean_and_error(model, rows.blocks, rows.weights) for model in departures.T)
        return any(abs(b.mean) > max(_PLAIN_BIAS * spread, _PLAINLY_SURE * b.error) for b in biases)

    def weights(
        self, values: Mapping[str, Array], periods: Mapping[str, float | None]
    ) -> BlendWeights:
        """``values`` has each row's value of the variables along which the weights may vary."""
        estimation = self._estimation
        values = {**values} if self._is_relative else {**values, LEVEL: estimation.held_out}
        conditions = (Condition.of(name, v, periods.get(name)) for name, v in values.items())
        variations = self._variations([c for c in conditions if c], values)
        spreads = disagreement(shrunk(estimation.moments, estimation.shrinkage), estimation.terms)
        spreads = spreads[np.isfinite(spreads)] if np.isfinite(spreads).any() else np.ones(1)
        return BlendWeights(
            origin=self._origin,
            unit=self._unit,
            is_relative=self._is_relative,
            moments=estimation.moments,
            shrinkage=estimation.shrinkage,
            within_share=self._within_share,
            usual_disagreement=np.quantile(spreads, [0.005, 0.995]),
            variations=variations,
        )

    @property
    def _within_share(self) -> float:
        rows, weights = self._rows, self._estimation.weights
        errors = rows.observed - self.held_out
        within = errors - series_means(errors, rows.series)
        return float(np.clip(within**2 @ weights / (errors**2 @ weights + 1e-300), 0.01, 1))

    def _variations(
        self, conditions: Sequence[Condition], values: Mapping[str, Array]
    ) -> list[Variation]:
        """Forward selection: add the best condition while its held-out gain is sure."""
        shares = {c.name: knot_shares(c.positions(values[c.name]), c.size) for c in conditions}
        forecast, variations = self._estimation.held_out, list[Variation]()
        while conditions and len(variations) < _MOST_VARIATIONS:
            fits = [(c, self._estimation.local(shares[c.name], forecast)) for c in conditions]
            fits = [
                (condition, fit)
                for condition, fit in fits
                if fit.gain.mean > max(_WORTHWHILE, _SURE * fit.gain.error)
            ]
            if not fits:
                break
            best, fit = max(fits, key=lambda pair: pair[1].gain.mean)
            variations.append(Variation(best, fit.moments, fit.shrinkage))
            forecast = forecast + fit.change
            conditions = [condition for condition, _ in fits if condition is not best]
        return variations


def _series_offsets(rows: BlendRows) -> Array:
    """(row,): the bias that all the models share at the row's series, less the overall one.

    Later stages take it out. Left in, it would hide the differences between the models.
    """
    errors = rows.observed - members.mean(rows.models)
    errors = errors.clip(*np.quantile(errors, [0.01, 0.99]))
    return series_means(errors - errors.mean(), rows.series)
