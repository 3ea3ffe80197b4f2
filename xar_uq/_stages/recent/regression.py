"""Estimate the linear corrections from a training record."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.blocks import folds_of, james_stein, mean_and_error
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.recent import ridge
from xar_uq._stages.recent.estimates import Estimates
from xar_uq._stages.recent.memory import Queries
from xar_uq._stages.recent.timing import Timing

_FEWEST_ROWS, _MOST_ROWS = 50, 40_000  # two rows a block; hundreds for each coefficient
_OUTAGE_SHARE, _OUTAGE_WEIGHT = 0.15, 0.3  # together under 5 % of the fit's weight


class Estimator(Estimates):
    """Estimates each number when it is first asked for. Its outputs are held out.

    The questions are every row, and then some again after a simulated outage. Without those, a
    record that has no gaps could not show how fast old errors lose their worth. In a network, half
    of the outages are of the row's own place alone, which shows what the others are then worth.
    """

    def __init__(self, sample: Sample, timing: Timing, usable: Array) -> None:
        super().__init__({})
        rng, count = np.random.default_rng(sample.seed), usable.size
        rows = np.flatnonzero(usable)
        rows = np.sort(rng.choice(rows, min(rows.size, _MOST_ROWS), replace=False))
        again = np.sort(rng.choice(rows, int(_OUTAGE_SHARE * rows.size), replace=False))
        lengths = timing.step * (3 * timing.constants[-1] / timing.step) ** rng.random(again.size)
        outages = np.append(np.zeros(count), lengths)
        elsewhere = outages * (np.arange(outages.size) % 2 if timing.several_places else 1)
        self.questions = Queries(np.append(np.arange(count), again), outages, elsewhere)
        self._fitted = np.append(rows, count + np.arange(again.size))
        own = self.questions.rows[self._fitted]
        weights = sample.weights[own] * np.where(self._fitted < count, 1, _OUTAGE_WEIGHT)
        self._weights, self._blocks = weights / weights.sum(), sample.blocks[own]
        self._folds = folds_of(sample.blocks)[own]
        self._can_learn = rows.size >= _FEWEST_ROWS and sample.blocks_in_time is not None

    def get(self, name: str, estimate: Callable[[], Any]) -> Any:
        if name not in self.values:
            self.values[name] = estimate()
        return self.values[name]

    def optional(self, name: str, estimate: Callable[[], Any], default: Any) -> Any:
        return self.get(name, estimate)

    def shift(self, predictors: Array, optional: int, z: Array) -> Array:
        if not self._can_learn:
            return self._nothing("shift", predictors)
        z, weights = self._held(z, 1), self._weights

        def width(output: Array | float) -> float:
            return max(0.75 * float(np.abs(z - output) @ weights), 1e-3)

        def derivatives(output: Array) -> tuple[Array, Array]:
            """Of CRPS at a fixed σ, with the slope over the residual as its curvature."""
            sigma = width(output)
            ratios = np.where(z == output, 1e-9, (z - output) / sigma)
            slopes = weights * scipy.special.erf(ratios / scores.ROOT_2)
            return -slopes * sigma, slopes / ratios

        fitted, needed = predictors.take(self._fitted, axis=1), len(predictors) - optional
        basic = ridge.fit(fitted[:needed], derivatives, self._folds, 4)
        found = ridge.Linear(np.pad(basic.coefficients, (0, optional)), basic.held_out)
        if optional:
            full = ridge.fit(fitted, derivatives, self._folds, 3, basic.held_out)
            before, after = (
                scores.crps(z - f.held_out, width(full.held_out)) for f in (basic, full)
            )
            share = self._trust(before - after)
            found = ridge.Linear(*(a + share * (b - a) for a, b in zip(found, full, strict=True)))
        return self._shrunk("shift", predictors, found, lambda o: scores.crps(z - o, width(0.0)))

    def log_scale(self, predictors: Array, residuals: Array) -> Array:
        if not self._can_learn:
            return self._nothing("log_scale", predictors)
        residuals, weights = self._held(residuals, 5), self._weights

        def derivatives(output: Array) -> tuple[Array, Array]:
            sigma = np.exp(output.clip(-8, 8))
            _, slopes = scores.GaussianTerms(residuals, sigma).crps()
            return weights * slopes, weights * sigma / (2 * scores.ROOT_PI)

        def costs(output: Array) -> Array:
            return scores.crps(residuals, np.exp(output.clip(-8, 8)))

        found = ridge.fit(predictors.take(self._fitted, axis=1), derivatives, self._folds, 6)
        return self._shrunk("log_scale", predictors, found, costs)

    def _shrunk(
        self, name: str, predictors: Array, found: ridge.Linear, costs: Callable[[Array], Array]
    ) -> Array:
        """Keep the share that does best on held-out rows, as far as its gain is sure."""
        shares = np.linspace(0, 1, 6)
        tried = [costs(share * found.held_out) for share in shares]
        best = int(np.argmin([cost @ self._weights for cost in tried]))
        gains = tried[0] - tried[best]
        share = shares[best] * self._trust(gains)
        self.values[name] = share * found.coefficients
        output = (self.values[name].astype(np.float32) @ predictors).astype(float)
        output[self._fitted] = share * found.held_out
        return output

    def _held(self, values: Array, limits: float) -> Array:
        """Those of the fitted questions, winsorised."""
        most = limits * self.values["limit"]
        return np.asarray(values[self._fitted].clip(-most, most))

    def _trust(self, gains: Array) -> float:
        gain, error = mean_and_error(gains, self._blocks, self._weights)
        return james_stein(max(gain, 0.0), error)

    def _nothing(self, name: str, predictors: Array) -> Array:
        self.values[name] = np.zeros(len(predictors))
        return np.zeros(predictors.shape[1])
