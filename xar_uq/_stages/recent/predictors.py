"""What the past says about a row: means of recent errors, as predictors of its shift and scale.

z is the static model's standardised error, without any lasting change. Every predictor fades to
zero with the age of the newest error that the row may use, be that due to its lead or an outage.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._base.arrays import Array
from xar_uq._maths.in_time.decay import decay
from xar_uq._stages.recent import neighbours
from xar_uq._stages.recent.estimates import Estimates, usual_weights
from xar_uq._stages.recent.memory import KeyedSums, RunningSums
from xar_uq._stages.recent.timing import Timing

_FAST, _VOLATILE = 3, 6  # how many time constants follow the inputs; the innovations
_FADING = 0.05  # a mean is halved when this share of its usual weight is left


_CELLS, _CELL_REACH = 16, 3.0  # along an input, within so many standard deviations


class Watched(NamedTuple):
    """An input whose recent changes, and whose similar values, are looked at."""

    described: Input
    scaling: Scaling


def columns_of(watched: Sequence[Watched], inputs: Array) -> Array:
    """Numbers as they are, and angles as cosine and sine."""
    columns: list[Array] = []
    for (described, _), values in zip(watched, inputs, strict=True):
        if described.kind != "category":
            columns += [np.cos(values), np.sin(values)] if described.period else [values]
    return np.array(columns).reshape(len(columns), inputs.shape[1])


def cells_of(watched: Watched, values: Array) -> tuple[Array, Array]:
    """The cells that each value lies between, and its share in each."""
    described, scaling = watched
    if described.kind == "category":
        return values[None].astype(float), np.ones((1, values.size))
    if described.period:
        position = values.astype(float) * (_CELLS / (2 * math.pi))
    else:
        ends = max(scaling.low, -_CELL_REACH), min(scaling.high, _CELL_REACH) + 1e-9
        position = np.interp(values, ends, (0, _CELLS - 1))
    below = np.floor(position)
    return np.array([below, below + 1]) % _CELLS, np.array([1 - position + below, position - below])


class Predictors:
    """Builds (predictors, questions) matrices: `of_shift` first, and `of_scale` after it."""

    def __init__(
        self, recall: RunningSums, timing: Timing, estimates: Estimates, watched: Sequence[Watched]
    ) -> None:
        self._recall, self._timing, self._estimates = recall, timing, estimates
        self._watched, self._rows, rows = watched, recall.questions.rows, recall.rows
        self._constants, self._z = timing.constants, rows.residual
        sizes = np.minimum(np.abs(self._z), estimates.values["limit"])
        self._excess = sizes - estimates.get("size", lambda: float(sizes.mean()))
        self._sigma = rows.sigma / estimates.values["unit"]
        log_sigma = np.log(self._sigma[self._rows])
        ends = estimates.optional(
            "range of log σ", lambda: np.quantile(log_sigma, [0, 1]), (-np.inf, np.inf)
        )
        self._log_sigma = log_sigma.clip(*ends)
        self._columns = columns_of(watched, rows.inputs)
        self._for_scale: list[Array] = []

    def of_shift(self) -> tuple[Array, int]:
        """The matrix, and how many of its last rows come from similar inputs."""
        terms = self._own_series() + self._input_changes() + self._other_series()
        similar = self._similar_inputs()
        return np.vstack(terms + similar, dtype=np.float32), sum(map(len, similar))

    def of_scale(self, shift: Array, innovations: Array) -> Array:
        """``innovations`` are of unit mean size, and ``shift`` is on their scale."""
        constants, sizes = self._constants[:_VOLATILE], np.abs(innovations)
        sigma, columns = self._sigma[self._rows], self._columns[:, self._rows]
        relative, physical, weight = self._series_means(
            "volatility", constants, [sizes, sizes * self._sigma]
        )
        # A mean that has faded is topped up to one, so that its logarithm fades to zero.
        means = [1 - weight + relative, 1 - weight + physical / sigma]
        if self._timing.several_series:
            pooled, weight = self._pooled_means("pooled volatility", constants, [sizes])
            means.append(1 - weight + pooled)
        terms = [*self._for_scale, *(np.log(np.maximum(mean, 1e-3)) for mean in means)]
        terms += [self._fresh * np.vstack([columns, columns**2, self._log_sigma])]
        terms += [np.log1p(np.abs(shift)), np.log1p(shift**2)]
        return np.vstack(terms, dtype=np.float32)

    def hidden_by_gaps(self) -> Array:
        """The share of the latest errors' variance that missing inputs made unreadable."""
        variances = [1 - 1 / (1 + self._recall.rows.missing_variance)]
        means, _ = self._series_means("gaps", self._constants[:2], variances)
        return np.asarray(means.max(axis=0))

    def _own_series(self) -> list[Array]:
        recall, timing, constants = self._recall, self._timing, self._constants
        centre = recall.rows.centre / self._estimates.values["unit"]
        values = [self._z, self._excess, self._z * self._sigma, centre]
        reading = recall.read(recall.add("own", constants, values))
        self._fading = decay(reading.ages, constants)
        z, excess, residual, past_centre, weight = self._means(
            "own", reading.sums * self._fading[:, None], 0.1
        )
        self._fresh, centre, sigma = weight[1], centre[self._rows], self._sigma[self._rows]
        self.freshness = weight[
            min(constants.searchsorted(2 * max(timing.typical, timing.step)), constants.size - 1)
        ]
        # The latest error stays the best guess for a while, at whatever pace it loses its worth.
        _, _, last_residual, last_centre, total = reading.sums[0]
        worth = self._fading / np.maximum(total, 1e-9)
        terms = [
            z,
            residual / sigma,
            (past_centre - weight * centre) / sigma,
            worth * (last_residual / sigma),
            worth[:4] * ((last_centre - total * centre) / sigma),
            z[1] * np.vstack([self._columns[:, self._rows], self._log_sigma]),
        ]
        self._for_scale += [excess, self._fading, weight[:_FAST], np.log1p(np.abs(z[:_FAST]))]
        if timing.longest > timing.shortest:
            delay = recall.asked.delay.clip(timing.shortest, timing.longest)
            lead = np.log((delay + timing.step / 4) / (timing.typical + timing.step / 4))
            terms += [z * lead, residual * (lead / sigma)]
            self._for_scale.append(weight[:4] * lead)
        return terms

    def _input_changes(self) -> list[Array]:
        """Once the last error is known, what matters is how the inputs have moved since."""
        now, sigma = self._columns[:, self._rows], self._sigma[self._rows]
        terms = [np.vstack([now, np.ones(sigma.size)]) * (self._fresh / sigma)]
        if len(now):
            means = self._series_means("inputs", self._constants[:_FAST], list(self._columns))
            changes = means[:-1] - means[-1] * now[:, None]
            terms += list(changes / sigma)
            self._for_scale.append(np.log1p(np.abs(changes[:, 0])))
        return terms

    def _other_series(self) -> list[Array]:
        if not self._timing.several_series:
            return []
        recall, values = self._recall, [self._z, self._excess]
        places = recall.add("places", self._constants, values, recall.rows.station)
        terms = self._other_leads(places) if self._timing.leads.size > 1 else []
        return terms + (self._other_places(places) if self._timing.several_places else [])

    def _other_leads(self, places: KeyedSums) -> list[Array]:
        reading = self._recall.read(places, here=True)
        fading = decay(reading.ages, self._constants)
        z, excess, _ = self._means("leads", reading.sums * fading[:, None], 0.5)
        last, _, total = reading.sums[0]
        self._for_scale += [excess, fading]
        return [z, fading * (last / np.maximum(total, 1e-9))]

    def _other_places(self, places: KeyedSums) -> list[Array]:
        """They count for more as the row's own series falls silent."""
        recall, constants, here = self._recall, self._constants, self._recall.asked.station
        pooled = recall.add("pooled", constants, [self._z, self._excess], self._recall.everywhere)
        others = self._faded(pooled, constants) - self._faded(places, constants)
        z, excess, weight = self._means("others", others, 0.5)
        find = partial(neighbours.best_neighbours, recall, places.sums, self._timing)
        nearby = np.zeros_like(z)
        for link in neighbours.links(self._estimates.get("neighbours", find), here):
            sums = self._faded(places, constants, link.place)
            nearby += link.slope * self._means("own", sums, 0.1)[0]
        terms, stale = [z, nearby], 1 - self._fading[:_FAST, None]
        self._for_scale += [excess, stale[:, 0] * weight[0]]
        return terms + [part for own in terms for part in stale * own[:_FAST]]

    def _similar_inputs(self) -> list[Array]:
        """Means over cells of each input, less the mean over all of them."""
        if not self._watched:
            return []
        recall, constants = self._recall, self._constants
        first = min(int(constants.searchsorted(self._timing.typical / 2)), constants.size - 1)
        slow = constants[np.unique(np.linspace(first, constants.size - 1, 3).round().astype(int))]
        overall, _ = self._pooled_means("overall", slow, [self._z])
        terms = []
        for place, pair in enumerate(zip(self._watched, recall.rows.inputs, strict=True)):
            name, (cells, shares) = f"cells {place}", cells_of(*pair)
            ledger = recall.add(name, slow, [self._z, self._excess], cells, shares=shares)
            pairs = zip(cells[:, self._rows], shares[:, self._rows], strict=True)
            total = np.sum(
                [self._faded(ledger, slow, cell) * share for cell, share in pairs], axis=0
            )
            z, excess, weight = self._means(name, total, 1.0)
            terms.append(z - overall * weight)
            self._for_scale.append(excess[: 1 + slow.size // 2])
        return terms

    def _series_means(self, name: str, constants: Array, values: list[Array]) -> Array:
        ledger = self._recall.add(name, constants, values)
        return self._means(name, self._faded(ledger, constants), 0.5)

    def _pooled_means(self, name: str, constants: Array, values: list[Array]) -> Array:
        ledger = self._recall.add(name, constants, values, self._recall.everywhere)
        return self._means(name, self._faded(ledger, constants), 0.5)

    def _faded(self, ledger: KeyedSums, constants: Array, keys: Array | None = None) -> Array:
        """The sums as they are at each question's own time."""
        reading = self._recall.read(ledger, keys)
        return np.asarray(reading.sums * decay(reading.ages, constants)[:, None])

    def _means(self, name: str, sums: Array, prior_rows: float) -> Array:
        """Sum / (weight + a constant), as (quantities, time constants, questions)."""
        weights = sums[:, -1]
        usual = self._estimates.get(f"weight of {name}", lambda: usual_weights(weights))
        factors = 1 / (weights + (_FADING * usual + prior_rows)[:, None])
        return np.multiply(sums, factors[:, None]).astype(np.float32).swapaxes(0, 1)
