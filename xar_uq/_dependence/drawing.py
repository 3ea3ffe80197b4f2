"""Draw a field's normal scores, a stretch of time after another."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._dependence.field import GaussianField
from xar_uq._dependence.process import ProcessState, TimeKernel

_DENSE = 8  # times × series per point, up to which all their products are cheaper than a gather


class SamplerState(NamedTuple):
    pieces: int
    own: ProcessState
    factors: list[ProcessState]


@dataclass(frozen=True, eq=False)
class FactorSampler:
    """Draws one batch of scenarios."""

    field: GaussianField
    origin: float  # the time at which the scenarios are issued, or infinity
    draws: int
    seed: tuple[int, ...]

    @property
    def start(self) -> SamplerState:
        factors = [kernel.at_rest(self.draws) for kernel, _ in self.field.factors]
        return SamplerState(0, self.field.kernel.at_rest(self.draws), factors)

    def __call__(
        self, before: SamplerState, times: Array, series: Array, keys: Array, *_: Array
    ) -> tuple[SamplerState, Array]:
        """(draws, points). ``series`` give the loadings, and ``keys`` tell own parts apart."""
        rng = np.random.Generator(np.random.SFC64([*self.seed, before.pieces]))
        order = np.lexsort([times, keys])  # so the order in which they were given changes nothing
        times, field, factors = times[order], self.field, []
        own, normal = field.kernel.draw(before.own, keys[order], times, self.origin, rng)
        if field.factors:
            distinct, column = np.unique(series[order], return_inverse=True)
            moments, moment = np.unique(times, return_inverse=True)
            loadings, rest = field.loadings.at(distinct)
            normal *= rest[column]
            parts = [(field.kernel, rest[:, None])]
            for (kernel, which), carried in zip(field.factors, before.factors, strict=True):
                rank = (some := loadings[:, which]).shape[1]
                grid = np.arange(float(rank)).repeat(moments.size), np.tile(moments, rank)
                carried, values = kernel.draw(carried, *grid, self.origin, rng)
                normal += _loaded(some, values.reshape(self.draws, rank, -1), column, moment)
                factors.append(carried)
                parts.append((kernel, some))
        if (times > self.origin).any():  # what is new since then is scaled up to unit variance
            new = new_variance(field.kernel, times, self.origin)
            if field.factors:
                shares = [
                    new_variance(k, times, self.origin) * (own**2).sum(axis=1)[column]
                    for k, own in parts
                ]
                new = np.sum(shares, axis=0)
            normal /= np.sqrt(np.maximum(new, 1e-12)).astype(np.float32)
        return SamplerState(before.pieces + 1, own, factors), normal.take(order.argsort(), axis=1)


def new_variance(kernel: TimeKernel, times: Array, origin: float) -> Array:
    """The share of a process's variance that is new since the origin; all of it before."""
    return kernel.new_after(np.where(times > origin, times - origin, np.inf))


def _loaded(loadings: Array, factors: Array, column: Array, moment: Array) -> Array:
    """Each point's loadings times the (draws, rank, times) factors at its time."""
    times = factors.shape[2]
    if len(loadings) * times <= _DENSE * column.size:
        products = np.tensordot(factors, loadings, (1, 1)).reshape(len(factors), -1)
        return np.asarray(products.take(moment * len(loadings) + column, axis=1))
    pairs = zip(loadings.T, factors.swapaxes(0, 1), strict=True)
    return np.asarray(sum(own[column] * values.take(moment, axis=1) for own, values in pairs))
