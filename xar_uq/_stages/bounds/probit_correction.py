"""A censored distribution whose chance at each bound has had a probit correction."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._stages.bounds.censoring import Censored

_SURE = 1e-9  # no chance is taken to be nearer to 0 or 1


class ProbitCorrection(NamedTuple):
    """A correction to one bound's chance p, which becomes Φ(shift + slope·Φ⁻¹(p))."""

    shift: Array | float = 0.0
    slope: Array | float = 1.0
    width: Array | float = 0.0  # of the stretch beside the bound that makes up the difference

    def of(self, chance: Array) -> Array:
        normal = scipy.special.ndtri(chance.clip(_SURE, 1 - _SURE))
        return np.asarray(scipy.special.ndtr(self.shift + self.slope * normal).clip(0, 1 - _SURE))


class _Ramp(NamedTuple):
    """A stretch on which the CDF is a straight line."""

    start: Array
    end: Array
    first: Array
    last: Array

    @property
    def slope(self) -> Array:
        return np.asarray((self.last - self.first) / np.maximum(self.end - self.start, 1e-300))

    def cdf(self, value: Array) -> Array:
        share = (value - self.start) / np.maximum(self.end - self.start, 1e-300)
        return np.asarray(self.first + (self.last - self.first) * share)

    def quantile(self, level: Array) -> Array:
        return _Ramp(self.first, self.last, self.start, self.end).cdf(
            level.clip(self.first, self.last)
        )

    def crps(self, observed: Array) -> Array:
        split = np.clip(observed, self.start, self.end)
        a, b, c = self.first, self.cdf(split), self.last
        below = (split - self.start) * (a * a + a * b + b * b)
        above = (self.end - split) * ((1 - b) ** 2 + (1 - b) * (1 - c) + (1 - c) ** 2)
        return np.asarray(below + above) / 3


@dataclass(frozen=True, eq=False)
class WithCorrectedBounds(Censored):
    """Each bound has a corrected chance, and beside it the CDF runs straight to the latent one."""

    corrections: tuple[ProbitCorrection, ProbitCorrection]

    def quantile(self, level: Array) -> Array:
        value = self._inner.quantile(level)
        for side, ramp in self._ramps.items():
            beside = level <= ramp.last if side < 0 else level > ramp.first
            value = np.where(beside, ramp.quantile(level), value)
        if 1 in self._ramps:  # whatever the rounding
            value = np.where(level > self._ramps[1].last, self._ramps[1].end, value)
        return value

    def from_normal(self, normal: Array) -> Array:
        return Distribution.from_normal(self, normal)

    def cdf(self, value: Array) -> Array:
        inside = self.bounds.clip(value)
        found = self.latent.cdf(inside)
        for side, ramp in self._ramps.items():
            beside = inside <= ramp.end if side < 0 else inside > ramp.start
            found = np.where(beside, ramp.cdf(inside.clip(ramp.start, ramp.end)), found)
        return self._held(found, value, 0, 1)

    def exceedance(self, value: Array) -> Array:
        return Distribution.exceedance(self, value)

    def pdf(self, value: Array) -> Array:
        density = self.latent.pdf(value)
        for side, ramp in self._ramps.items():
            beside = value < ramp.end if side < 0 else value > ramp.start
            density = np.where(beside, ramp.slope, density)
        return np.asarray(density * self.bounds.hold(value))

    def at_bound(self, side: Array) -> Array:
        return np.where(side < 0, *self._chances)

    def crps(self, observed: Array) -> Array:
        total = self._inner.crps(self._inner.bounds.clip(observed))
        total = total + np.abs(observed - self.bounds.clip(observed))
        return sum((ramp.crps(observed) for ramp in self._ramps.values()), total)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        sides = self.bounds.sides(observed)
        tail = -sides * scipy.special.ndtri(uniform * self.at_bound(sides).clip(1e-300))
        beside = scipy.special.ndtri(self.cdf(observed).clip(1e-300, 1 - 1e-16))
        inner = self.latent.normal_score(observed, uniform)
        return np.where(sides, tail, np.where(self._inner.bounds.sides(observed), beside, inner))

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        low, high = self._chances[0], 1 - self._chances[1]
        yield from ((0 * low, low), (high, 1 + 0 * high))
        for below, reached in self.latent.atoms():
            yield below.clip(low, high), reached.clip(low, high)

    @cached_property
    def _chances(self) -> tuple[Array, Array]:
        low, high = (
            correction.of(Censored.at_bound(self, np.array(side))) * ~np.isinf(bound)
            for side, correction, bound in zip((-1, 1), self.corrections, self.bounds, strict=True)
        )
        total = np.maximum((low + high) / (1 - _SURE), 1)
        return low / total, high / total

    @cached_property
    def _inner(self) -> Censored:
        """The stretch on which the latent CDF holds."""
        (low, high), (first, last) = self.bounds, self._chances
        start = np.maximum(low + self.corrections[0].width, self.latent.quantile(first))
        end = np.minimum(high - self.corrections[1].width, self.latent.quantile(1 - last))
        start = np.minimum(start, high)
        return Censored(self.latent, Bounds(start, np.maximum(end, start)))

    @cached_property
    def _ramps(self) -> dict[int, _Ramp]:
        (low, high), (start, end) = (map(np.asarray, b) for b in (self.bounds, self._inner.bounds))
        first, last, ramps = self._chances[0], 1 - self._chances[1], {}
        if np.isfinite(low).any():
            ramps[-1] = _Ramp(low, start, first, self.latent.cdf(start).clip(first, last))
        if np.isfinite(high).any():
            ramps[1] = _Ramp(end, high, self.latent.cdf(end).clip(first, last), last)
        return ramps
