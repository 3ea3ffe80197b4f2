"""Follow a lasting change in the errors' level or scale, even if training had none.

Each is averaged over several time constants. While every mean is within what training showed of
it, nothing has changed. As one goes beyond, the change is taken to be the mean over some tens of
cycles, or the fastest mean as far as that differs by more than its noise. A sure one holds for
every horizon alike. It is taken off the errors before anything else is learned from them.

A network's change is found from all its series together, and each one's own from how it differed
from the others at the time. So a series that is new, or was silent, has the network's at once.
The constants were chosen on splits of real training years, with and without a step.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._stages.recent.estimates import Estimates, usual_weights
from xar_uq._stages.recent.memory import RunningSums
from xar_uq._stages.recent.timing import Timing

_CYCLES = 8 * 4.0 ** np.arange(5)  # the time constants: two follow a change, and all detect it
_DETECTED = 1.0, 3.0  # standard errors, between which a change comes to be believed
_OWN = 2.0, 4.0  # the same for one series' own change, since there are many series
_MISCALIBRATED = 0.5, 2.0  # the same for the final σ, where a false alarm costs less
_PATIENCE, _WHEN_STALE = 16.0, 2.5  # cycles without an error; the standard errors that then add
_CAUTION = 1.5  # standard errors by which the fastest mean must differ
_LEAST_NOISE = 0.05  # in σ or in log σ, so that no trifle counts as a change
_STEADY_PRIOR = 0.02  # in σ²: how firmly a bias is presumed steady in the errors' units
_LOG_SCALES = -5.0, 12.0  # a guard, short of the size that screening never believes


class Change(NamedTuple):
    level: Array  # in σ
    scale: Array


class _Means(NamedTuple):
    """At the entering rows, and then at the questions."""

    values: Array  # (quantities, time constants, points)
    weights: Array  # (time constants, points)
    ages: Array  # of the newest row
    trust: Array  # falls from one as the newest row gets very old

    def log_ratios(self, usual: float) -> Array:
        """Of the first quantity to its usual mean, which counts as one more row."""
        return np.log((self.values[0] / usual * self.weights + 1) / (self.weights + 1))


class _Level(NamedTuple):
    """A bias is steady in the errors' units, or else in σ, whichever the rows bear out."""

    means: Array  # of z, as (time constants, points)
    inverses: Array  # the same of 1/σ
    steady: Array  # 1 for the former, and 0 for the latter

    @classmethod
    def of(cls, found: _Means) -> "_Level":
        """Regress z on what a steady bias would make of it."""
        z, u, zu, uu = found.values[:, :2]
        bias = z / np.maximum(u, 1e-12)
        product = (bias * (zu - z * u)).sum(axis=0) + _STEADY_PRIOR
        square = (bias**2 * np.maximum(uu - u * u, 0)).sum(axis=0) + _STEADY_PRIOR
        return cls(found.values[0], found.values[1], np.clip(2 * product / square - 0.5, 0, 1))

    def towards(self, inverses: Array) -> Array:
        """What turns the means into the level where 1/σ has other values."""
        own = np.maximum(1 + self.steady * (self.inverses - 1), 1e-12)
        return np.asarray((1 + self.steady * (inverses - 1)) / own)


class LocalLevel:
    """The changes that a `RunningSums`'s rows show."""

    def __init__(self, recall: RunningSums, timing: Timing, estimates: Estimates) -> None:
        self._recall, self._timing, self._estimates = recall, timing, estimates

    def changes(self) -> tuple[Change, Change]:
        """As they are known on each row's entry, and to each question."""
        rows, entering = self._recall.rows, self._recall.entering
        z, first, second = rows.believed, slice(entering.size), slice(entering.size, None)
        u = self._estimates.get("unit", lambda: float(np.median(rows.sigma))) / rows.whole_sigma
        found = {"level": self._means("level", [z, u, z * u, u * u], pooled=True)}
        levels = {"level": _Level.of(found["level"])}

        def carried(name: str, *, pooled: bool) -> Array:
            """The latest rows' z, as it would be at each entering row's σ."""
            means, inverses = self._latest(name, [z, u], pooled=pooled)
            return means * _Level(means, inverses, levels["level"].steady[first]).towards(
                u[entering]
            )

        if self._timing.several_series:
            own = np.zeros(z.size)
            own[entering] = z[entering] - carried("network", pooled=True)
            found["own level"] = self._means("own level", [own, u, own * u, u * u], pooled=False)
            levels["own level"] = _Level.of(found["own level"])
        here = u[np.append(entering, self._recall.questions.rows)]
        units = {name: level.towards(here) for name, level in levels.items()}

        # Deviations from the fastest mean show the scale at any level. That mean lags a step, so
        # none counts as more than twice the move from the series' last row.
        fastest = np.sum([levels[name].means[0] * units[name][0] for name in levels], axis=0)
        weight = [*found.values()][-1].weights[0, first]  # the row itself is one of so many
        from_mean = np.abs(z[entering] - fastest[first]) * weight / np.maximum(weight - 1, 1)
        from_last = 2 * np.abs(z[entering] - carried("last", pooled=False))
        rows.deviation[entering] = np.where(weight > 2, np.minimum(from_mean, from_last), from_last)
        scale = self._scale()
        level = np.zeros(scale.size)
        for name, believed in zip(levels, (_DETECTED, _OWN), strict=False):
            means = levels[name].means
            level += self._followed(name, found[name], means, units[name], scale, believed)
        return Change(level[first], scale[first]), Change(level[second], scale[second])

    def recalibration(self) -> Array:
        """For each question, the factor that gives the finished forecasts' scores their size."""
        squares = np.minimum(self._recall.rows.score**2, 9)
        usual = self._estimates.get("square", lambda: float(squares.mean()) or 1.0)
        found = self._means("score", [squares], pooled=True)
        logs = self._followed("score", found, found.log_ratios(usual) / 2, believed=_MISCALIBRATED)
        return np.exp(logs[self._recall.entering.size :])

    def _scale(self) -> Array:
        """From the deviations' mean root, which suits any size and gives outliers little say."""
        roots = np.sqrt(self._recall.rows.deviation)
        usual = self._estimates.get("root", lambda: float(roots.mean()) or 1.0)
        found = self._means("scale", [roots], pooled=True)
        total = self._followed("scale", found, 2 * found.log_ratios(usual))
        if self._timing.several_series:
            common = np.zeros(roots.size)
            (common[self._recall.entering],) = self._latest("network root", [roots], pooled=True)
            found = self._means("own scale", [roots, common], pooled=False)
            own, common = found.values * found.weights + usual
            total += self._followed("own scale", found, 2 * np.log(own / common), believed=_OWN)
        return np.exp(total.clip(*_LOG_SCALES))

    def _latest(self, name: str, values: list[Array], *, pooled: bool) -> Array:
        """At each entering row: the network's mean at its time, or its series' last values."""
        recall, step = self._recall, self._timing.step
        keys, constant = (recall.everywhere, step / 2) if pooled else (None, step / 4)
        ledger = recall.add(name, np.array([constant]), values, keys, longest_gap=step)
        sums = recall.on_entry(ledger, before=not pooled).sums[0]
        return np.asarray(sums[:-1] / np.maximum(sums[-1], 1e-9))

    def _means(self, name: str, values: list[Array], *, pooled: bool) -> _Means:
        recall, timing = self._recall, self._timing
        keys = recall.everywhere if pooled else None
        ledger = recall.add(name, _CYCLES * timing.cycle, values, keys, longest_gap=timing.pause)
        readings = zip(recall.on_entry(ledger), recall.read(ledger), strict=True)
        sums, ages = (np.concatenate(pair, axis=-1) for pair in readings)
        means = sums[:, :-1].swapaxes(0, 1) / np.maximum(sums[:, -1], 1e-9)
        return _Means(means, sums[:, -1], ages, timing.trust(ages))

    def _followed(
        self,
        name: str,
        found: _Means,
        means: Array,
        units: Array | float = 1.0,
        scale: Array | float = 1.0,
        believed: tuple[float, float] = _DETECTED,
    ) -> Array:
        """The change that some means show, in ``units``. Their noise has grown by ``scale``."""
        usual = self._estimates.get(f"weight of {name}", partial(usual_weights, found.weights))
        few = np.sqrt(np.maximum(usual[:, None] / np.maximum(found.weights, 1e-9), 1))
        calm = partial(_noise, means / few / np.maximum(scale, 1), usual)
        errors = self._estimates.get(f"noise of {name}", calm)[:, None] * few * scale
        evidence = (np.abs(means) / errors).max(axis=0)
        # A doubtful change is as likely a fluctuation, which passes once no error renews it.
        cycles = self._estimates.optional("patience", lambda: _PATIENCE, None)
        overdue = np.maximum(found.ages - self._timing.longest, 0)
        staleness = -np.expm1(-overdue / (cycles * self._timing.cycle)) if cycles else 0.0
        belief = np.interp(evidence - _WHEN_STALE * staleness, believed, (0, 1))
        (fast, slow, *_), error = means * units, (errors * units)[0]
        kept = np.maximum(1 - (_CAUTION * error) ** 2 / ((fast - slow) ** 2 + 1e-100), 0)
        return np.asarray((slow + kept * (fast - slow)) * belief * found.trust)


def _noise(means: Array, weights: Array) -> Array:
    """Each mean's standard error in training, raised so that its storms would not have counted.

    A record shows little of its slow means, so those fall no faster than if rows were independent.
    """
    sizes = np.abs(means[:, :: 1 + means.shape[1] // 20_000])
    noise = np.maximum(np.sqrt((sizes**2).mean(axis=1)), np.quantile(sizes, 0.999, axis=1) / 3.3)
    roots = np.sqrt(np.maximum(weights, 1))
    return np.asarray(np.maximum(np.maximum.accumulate(noise * roots) / roots, _LEAST_NOISE))
