"""The whole dependence, and normal scores drawn from it a stretch of time after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, joined, picked
from xar_uq._base.errors import warn
from xar_uq._maths.hashing import combined
from xar_uq._maths.process import Carried, Kernel
from xar_uq._stages.dependence.across import Loadings
from xar_uq._stages.dependence.in_time import fitted_kernel
from xar_uq._stages.dependence.scores import Scores

_DENSE = 8  # times × series per point, up to which all their products are cheaper than a gather


class GroupScores(NamedTuple):
    """Of one group's forecasts, and of its static ones if recent errors move the centre."""

    issued: Scores
    static: Scores | None


def series_of(series: Array, groups: Array | int) -> Array:
    """Each group's series are its own."""
    return combined([series, np.asarray(groups)])


@dataclass(frozen=True, eq=False)
class Copula:
    """The correlation of two points is that of their times × that of their series."""

    kernel: Kernel
    loadings: Loadings
    static_kernel: Kernel | None

    @classmethod
    def of(cls, groups: Sequence[GroupScores | None], day: float | None) -> Self:
        issued = _gathered([own and own.issued for own in groups])
        if issued is None:
            raise ValueError("No usable row has a time, so joint=True has nothing to learn from.")
        if ((np.diff(issued.time) == 0) & (np.diff(issued.series) == 0)).mean() > 0.3:
            warn(
                "Many rows share a time and a series, so scenarios will treat them alike. If they "
                "are from different places, name the variable that says which, as series='station'."
            )
        static, kernel = (
            _gathered([own and own.static for own in groups]),
            fitted_kernel(issued, day),
        )
        return cls(kernel, Loadings.of(issued, kernel), static and fitted_kernel(static, day))

    def to_record(self) -> dict[str, Any]:
        return {name: part and vars(part) for name, part in vars(self).items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        loadings, static = Loadings(**record["loadings"]), record["static_kernel"]
        if len(loadings.matrix) != loadings.series.size + 1:
            raise ValueError("its loadings do not match its series")
        return cls(Kernel(**record["kernel"]), loadings, static and Kernel(**static))


def _gathered(groups: list[Scores | None]) -> Scores | None:
    """All groups' rows, by series and then by time."""
    parts = [s._replace(series=series_of(s.series, group)) for group, s in enumerate(groups) if s]
    if not parts:
        return None
    scores = joined(parts)
    return picked(scores, np.lexsort([scores.time, scores.series]))


class Progress(NamedTuple):
    pieces: int
    own: Carried
    factors: Carried


@dataclass(frozen=True, eq=False)
class Drawer:
    """Draws one batch of scenarios."""

    kernel: Kernel
    loadings: Loadings
    origin: float  # the time at which the scenarios are issued, or infinity
    draws: int
    seed: tuple[int, ...]

    @property
    def start(self) -> Progress:
        return Progress(0, *[self.kernel.at_rest(self.draws)] * 2)

    def __call__(
        self, before: Progress, times: Array, series: Array, keys: Array, *_: Array
    ) -> tuple[Progress, Array]:
        """(draws, points). ``series`` give the loadings, and ``keys`` tell own parts apart."""
        rng = np.random.Generator(np.random.SFC64([*self.seed, before.pieces]))
        order = np.lexsort([times, keys])  # so the order in which they were given changes nothing
        times, factors = times[order], before.factors
        own, normal = self.kernel.draw(before.own, keys[order], times, self.origin, rng)
        if rank := self.loadings.matrix.shape[1]:
            distinct, column = np.unique(series[order], return_inverse=True)
            moments, moment = np.unique(times, return_inverse=True)
            grid = np.arange(float(rank)).repeat(moments.size), np.tile(moments, rank)
            factors, common = self.kernel.draw(factors, *grid, self.origin, rng)
            loadings, rest = self.loadings.at(distinct)
            normal *= rest[column]
            normal += _loaded(loadings, common.reshape(self.draws, rank, -1), column, moment)
        return Progress(before.pieces + 1, own, factors), normal.take(order.argsort(), axis=1)


def _loaded(loadings: Array, factors: Array, column: Array, moment: Array) -> Array:
    """Each point's loadings times the (draws, rank, times) factors at its time."""
    times = factors.shape[2]
    if len(loadings) * times <= _DENSE * column.size:
        products = np.tensordot(factors, loadings, (1, 1)).reshape(len(factors), -1)
        return np.asarray(products.take(moment * len(loadings) + column, axis=1))
    pairs = zip(loadings.T, factors.swapaxes(0, 1), strict=True)
    return np.asarray(sum(own[column] * values.take(moment, axis=1) for own, values in pairs))
