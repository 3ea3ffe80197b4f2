"""What the past says about a row: means of recent errors, as predictors of its shift and scale.

z is the static model's standardised error. Every predictor fades to zero as the past gets old.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._maths.in_time.decay import DecayingSums, SumsAtTime, decay
from xar_uq._stages.recent.predictors import Watched, cells_of, columns_of
from xar_uq._storage.older.recent.events import Scales
from xar_uq._storage.older.recent.memory import Recall

_FAST, _VOLATILE = 3, 6  # how many time constants follow the inputs; the innovations
_FADING = 0.05  # a mean is halved when this share of its usual weight is left


class Predictors:
    """Builds (predictors, questions) matrices: `of_shift` first, and `of_scale` after it."""

    def __init__(
        self, recall: Recall, scales: Scales, estimates: dict[str, Any], watched: Sequence[Watched]
    ) -> None:
        self._recall, self._scales, self._estimates = recall, scales, estimates
        self._watched, self._rows, events = watched, recall.questions, recall.events
        # Of an error at a gap, this is the part that is expected to be its own.
        z = (events.error - events.centre) / (events.sigma * (1 + events.missing_variance))
        limit = estimates["limit"]
        self.z = z.clip(-limit, limit)
        self._excess = np.abs(self.z) - estimates["size"]
        self._unit = estimates["unit"]
        self._sigma = events.sigma / self._unit
        self._columns = columns_of(watched, events.inputs)
        self._everywhere = np.zeros(z.size)
        self._for_scale: list[Array] = []

    def of_shift(self) -> Array:
        terms = self._own_series() + self._input_changes() + self._other_series()
        return np.vstack(terms + self._similar_inputs(), dtype=np.float32)

    def of_scale(self, shift: Array, innovations: Array) -> Array:
        """``innovations`` are of unit mean size, and ``shift`` is on their scale."""
        constants, sizes = self._scales.constants[:_VOLATILE], np.abs(innovations)
        sigma, columns = self._sigma[self._rows], self._columns[:, self._rows]
        relative, physical, weight = self._series_means(
            "volatility", constants, [sizes, sizes * self._sigma]
        )
        # A mean that has faded is topped up to one, so that its logarithm fades to zero.
        means = [1 - weight + relative, 1 - weight + physical / sigma]
        if self._scales.several_series:
            pooled, weight = self._pooled_means("pooled volatility", constants, [sizes])
            means.append(1 - weight + pooled)
        terms = [*self._for_scale, *(np.log(np.maximum(mean, 1e-3)) for mean in means)]
        terms += [self._fresh * np.vstack([columns, columns**2, np.log(sigma)])]
        terms += [np.log1p(np.abs(shift)), np.log1p(shift**2)]
        return np.vstack(terms, dtype=np.float32)

    def hidden_by_gaps(self) -> Array:
        """The share of the latest errors' variance that missing inputs made unreadable."""
        variances = [1 - 1 / (1 + self._recall.events.missing_variance)]
        means, _ = self._series_means("gaps", self._scales.constants[:2], variances)
        return np.asarray(means.max(axis=0))

    def _own_series(self) -> list[Array]:
        recall, scales, constants = self._recall, self._scales, self._scales.constants
        centre, sigma = recall.events.centre / self._unit, self._sigma[self._rows]
        values = [self.z, self._excess, self.z * self._sigma, centre]
        self._own = self._series_sums("own", constants, values)
        reading = recall.read(self._own, recall.asked.series)
        z, excess, residual, past_centre, weight = self._means("own", reading, constants, 0.1)
        self._fresh, centre = weight[1], centre[self._rows]
        self.freshness = weight[min(constants.searchsorted(2 * scales.cycle), constants.size - 1)]
        # The latest error stays the best guess for a while, at whatever pace it loses its worth.
        _, _, last_residual, last_centre, total = reading.sums[0]
        worth = decay(reading.ages, constants) / np.maximum(total, 1e-9)
        terms = [
            z,
            residual / sigma,
            (past_centre - weight * centre) / sigma,
            worth * (last_residual / sigma),
            worth[:4] * ((last_centre - total * centre) / sigma),
            z[1] * np.vstack([self._columns[:, self._rows], np.log(sigma)]),
        ]
        self._for_scale += [excess, worth * total, weight[:_FAST], np.log1p(np.abs(z[:_FAST]))]
        if scales.delays_vary:
            lead = np.log(recall.asked.delay / scales.typical)
            terms += [z * lead, residual * (lead / sigma)]
            self._for_scale.append(weight[:4] * lead)
        return terms

    def _input_changes(self) -> list[Array]:
        """Once the last error is known, what matters is how the inputs have moved since."""
        now, sigma = self._columns[:, self._rows], self._sigma[self._rows]
        terms = [np.vstack([now, np.ones(sigma.size)]) * (self._fresh / sigma)]
        if len(now):
            constants = self._scales.constants[:_FAST]
            means = self._series_means("inputs", constants, list(self._columns))
            changes = means[:-1] - means[-1] * now[:, None]
            terms += list(changes / sigma)
            self._for_scale.append(np.log1p(np.abs(changes[:, 0])))
        return terms

    def _other_series(self) -> list[Array]:
        if not self._scales.several_series:
            return []
        recall, constants = self._recall, self._scales.constants
        z, excess, _ = self._pooled_means("pooled", constants, [self.z, self._excess])
        self._for_scale.append(excess)
        nearby, series = np.zeros_like(z), recall.asked.series
        if (links := self._estimates["neighbours"]) is not None:
            places, known = look_up(links["ids"], series)
            slopes = links["slope"][:, places] * known
            for other, delay, slope in zip(links["series"], links["delay"], slopes, strict=True):
                reading = recall.read(self._own, other[places], delay[places])
                nearby += slope * self._means("own", reading, constants, 0.1)[0]
        return [z, nearby]

    def _similar_inputs(self) -> list[Array]:
        """Means over cells of each input, less the mean over all of them."""
        if not self._watched:
            return []
        recall, constants = self._recall, self._scales.constants
        slow = constants[
            min(constants.searchsorted(self._scales.typical / 2), constants.size - 1) :
        ]
        slow = slow[np.unique(np.linspace(0, slow.size - 1, 3).round().astype(int))]
        overall, _ = self._pooled_means("overall", slow, [self.z])
        terms = []
        for place, pair in enumerate(zip(self._watched, recall.events.inputs, strict=True)):
            name, (cells, shares) = f"cells {place}", cells_of(*pair)
            sums = recall.add(name, slow, cells, [self.z, self._excess], shared=True, shares=shares)
            total = np.zeros((slow.size, 3, self._rows.size))
            for cell, share in zip(cells[:, self._rows], shares[:, self._rows], strict=True):
                reading = recall.read(sums, cell)
                total += reading.sums * (decay(reading.ages, slow) * share)[:, None]
            z, excess, weight = self._means(name, SumsAtTime(total, np.zeros(1)), slow, 1.0)
            terms.append(z - overall * weight)
            self._for_scale.append(excess[: 1 + slow.size // 2])
        return terms

    def _series_sums(self, name: str, constants: Array, values: list[Array]) -> DecayingSums:
        keys, shared = self._recall.events.series, self._scales.series_mix_delays
        return self._recall.add(name, constants, keys, values, shared=shared)

    def _series_means(self, name: str, constants: Array, values: list[Array]) -> Array:
        sums = self._series_sums(name, constants, values)
        return self._means(name, self._recall.read(sums, self._recall.asked.series), constants, 0.5)

    def _pooled_means(self, name: str, constants: Array, values: list[Array]) -> Array:
        sums = self._recall.add(name, constants, self._everywhere, values, shared=True)
        reading = self._recall.read(sums, self._everywhere[self._rows])
        return self._means(name, reading, constants, 0.5)

    def _means(self, name: str, reading: SumsAtTime, constants: Array, prior_rows: float) -> Array:
        """Sum / (weight + a constant), as (quantities, time constants, questions)."""
        fading = decay(reading.ages, constants)
        weights = reading.sums[:, -1] * fading
        usual = self._estimates[f"weight of {name}"]
        factors = fading / (weights + (_FADING * usual + prior_rows)[:, None])
        return np.multiply(reading.sums, factors[:, None], dtype=np.float32).swapaxes(0, 1)
