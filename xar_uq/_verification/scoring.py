"""The second pass: score each point, and tally the scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, bins_of, joined, picked
from xar_uq._chunks.tiling import Where, flat, shape_of
from xar_uq._maths import scores
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.distributions.transforms import Transformed
from xar_uq._maths.hashing import uniform_at
from xar_uq._stages.bounds.censoring import censored_gaussian, constant_crps
from xar_uq._target.target import Target
from xar_uq._verification.planning import Axes, Plan
from xar_uq._verification.reading import PieceReader, Usable
from xar_uq._verification.statistics import tallies
from xar_uq._verification.statistics.tallies import Scored, Tallies
from xar_uq._verification.statistics.unevenness import QUARTER_OF_BIN

_CHECKED_POINTS = 20_000
_CHECK_TOLERANCE = 1e-9
_CELLS_AT_ONCE = 16


class Events(NamedTuple):
    labels: Array  # the thresholds as they were given
    thresholds: Array
    rounding: float  # the relative precision of the stored errors and forecasts


class Partial(NamedTuple):
    """The scores of some pieces. Points wait while they take less memory than tallies would."""

    waiting: Scored
    tallied: Tallies
    difference: float  # from properscoring


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores the pieces of one slab."""

    reader: PieceReader
    names: list[Any]  # of the table's columns
    axes: Axes
    constants: Array  # each group's best constant σ
    sizes: tallies.Sizes
    events: Events | None
    conclude: Callable[[Tallies, Array], Any]  # takes a cell's tallies and its bins' edges
    plan: Plan

    def read(self, where: Where, *arrays: Array) -> Partial:
        columns = dict(zip(self.names, arrays, strict=True))
        points, links = self.reader(where, columns), self.axes.predictor.links
        recipe = self.axes.predictor.recipe

        def column(name: Any) -> Array:
            return flat(columns[name], shape_of(where))[points.place]

        own = Parameters(**{name: column(name) for name in Parameters._fields if name in columns})
        origin, centre = column("forecast") if links.needs_forecast else 0.0, own.centre
        if recipe.bounds:
            points = points._replace(error=recipe.bounds.snapped(origin, points.error))
            centre = recipe.bounds.about(origin).clip(centre)
        errors, sigma = links.of_errors(points.group, origin, own), np.asarray(own.sigma)
        constants, missed = self.constants[points.group], points.error - centre
        if links.transform:
            observed, values = column("observed"), links.at(points.group, origin, own)
            constant = censored_gaussian(origin, constants, recipe.bounds)
            baseline = Transformed(constant, links.transform).crps(observed)
            crps = values.crps(observed)
            shown = np.array([observed - links.transform.backward(origin + centre), values.std()])
        else:
            baseline = constant_crps(points.error, constants, recipe.bounds, origin)
            crps, shown = errors.crps(points.error), np.array([missed, sigma])
        rival = probabilities = events = np.empty((0, crps.size))
        if "rival" in columns:
            rival = column("rival")[None]
        if self.events:
            forecast = column("deterministic")
            values = links.at(points.group, forecast, own)
            pair = (0 * observed, observed) if links.transform else (forecast, points.error)
            probabilities, events = _events(
                self.events, values, self.axes.predictor.schema.target, *pair
            )
        scored = Scored(
            cell=points.cell,
            block=bins_of(points.time, self.plan.times, points.cell),
            weight=points.weight,
            normal=errors.normal_score(points.error, uniform_at(points.row, 1)),
            error=missed,
            shown=shown,
            crps=crps,
            baseline=baseline,
            supported=column("supported"),
            bins=self._bins(points, sigma),
            rival=rival,
            probabilities=probabilities,
            events=events,
        )
        layout = self.reader.layout
        share = math.prod(shape_of(where)) / (layout.cells * layout.rows)
        some = slice(None, None, 1 + crps.size // math.ceil(_CHECKED_POINTS * share))
        plain = scores.crps(points.error[some], constants[some])
        difference = _check(plain, points.error[some], constants[some])
        if not (links.kinds or links.transform):
            difference = max(difference, _check(crps[some], scored.error[some], sigma[some]))
        return self._settled(Partial(scored, {}, difference))

    def merge(self, parts: list[Partial]) -> Partial:
        total = Partial(_none_of(parts[0].waiting), {}, max(part.difference for part in parts))
        for part in parts:  # in turn, so that few points wait at once
            waiting, tallied = joined([total.waiting, part.waiting]), [total.tallied, part.tallied]
            total = self._settled(total._replace(waiting=waiting, tallied=_added(tallied)))
        return total

    def finish(self, total: Partial) -> tuple[list[Any], float]:
        """Conclude each cell, tallying the points that still wait a few cells at a time."""
        waiting, cells = picked(total.waiting, total.waiting.cell.argsort(kind="stable")), []
        for first in range(0, len(self.plan.times), _CELLS_AT_ONCE):
            edges = self.plan.edges[first : first + _CELLS_AT_ONCE]
            own = picked(waiting, slice(*waiting.cell.searchsorted([first, first + len(edges)])))
            earlier = {
                name: sums[first : first + len(edges)] for name, sums in total.tallied.items()
            }
            own = own._replace(cell=own.cell - first)
            found = _added([tallies.tally(own, len(edges), self.sizes), earlier])
            for cell, own_edges in enumerate(edges):
                cells.append(self.conclude({name: s[cell] for name, s in found.items()}, own_edges))
        return cells, total.difference

    def _settled(self, part: Partial) -> Partial:
        cells = len(self.plan.times)
        if sum(array.size for array in part.waiting) < cells * self.sizes.per_cell:
            return part
        tallied = _added([tallies.tally(part.waiting, cells, self.sizes), part.tallied])
        return Partial(_none_of(part.waiting), tallied, part.difference)

    def _bins(self, points: Usable, sigma: Array) -> Array:
        ranges = self.axes.ranges
        bins = np.empty((len(ranges.axes), sigma.size), np.int32)
        for place, values in enumerate(self.axes.values(points, sigma)):
            if ranges.axes[place].labels is None:
                values = bins_of(values, self.plan.edges[:, place], points.cell)
            bins[place] = values
        for place, pair in enumerate(self.axes.pairs, start=len(bins) - len(self.axes.pairs)):
            first, second = (QUARTER_OF_BIN[bins[axis]] for axis in pair)
            bins[place] = 4 * first + second
        bins += ranges.offsets[:-1, None].astype(np.int32)
        return bins


def _none_of(points: Scored) -> Scored:
    """Not a slice, which would keep them all alive."""
    return picked(points, np.arange(0))


def _added(parts: list[Tallies]) -> Tallies:
    parts = [part for part in parts if part]
    return (
        {name: sum((p[name] for p in parts[1:]), parts[0][name]) for name in parts[0]}
        if parts
        else {}
    )


def _events(
    events: Events, distribution: Distribution, target: Target, forecast: Array, errors: Array
) -> tuple[Array, Array]:
    """The probability of being above each threshold, and whether the observation was."""
    thresholds = events.thresholds[:, None]
    # An observation right on a threshold is not above it, though forecast + error may round so.
    observed = forecast + errors
    if target.levels:
        observed = target.levels.at(np.rint(target.levels.place_of(observed)))
    observed = target.turn.within(observed) if target.turn else observed
    least = observed - events.rounding * (np.abs(forecast) + np.abs(errors))
    return distribution.exceedance(thresholds), np.where(
        np.isnan(least), np.nan, least > thresholds
    )


def _check(crps: Array, errors: Array, sigma: Array) -> float:
    """The largest difference from properscoring, which is given plain, valid and aligned arrays."""
    import properscoring

    differences = np.abs(crps - properscoring.crps_gaussian(errors, 0.0, sigma))
    if not (differences <= _CHECK_TOLERANCE * (np.abs(errors) + sigma)).all():
        raise RuntimeError(
            f"The Gaussian CRPS differs from properscoring's by up to {differences.max():.3g}. "
            "No score can be trusted: reinstall both packages, and report it if it persists."
        )
    return float(differences.max(initial=0))
