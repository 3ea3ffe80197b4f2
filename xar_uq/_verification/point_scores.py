"""What a report needs to know of each point's distribution and observation, whatever made them."""

import functools
import importlib
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths import scores
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.distributions.transforms import Transformed
from xar_uq._maths.hashing import PIT_STREAM, uniform_at
from xar_uq._samples.schema import by_group
from xar_uq._stages.bounds.censoring import censored_gaussian, constant_crps
from xar_uq._verification.events import Events
from xar_uq._verification.reading import ScorablePoints
from xar_uq._verification.statistics.tallies import PointScores

Column = Callable[[Any], Array]  # from a column's name to its values at some points
_CHECK_TOLERANCE = 1e-9
_IMPORTING = threading.Lock()  # two threads must not both change the warning filters


class Source(Protocol):
    """Where the points' scores come from."""

    def sigma(self, points: ScorablePoints) -> Array:
        """For the first pass, which needs it only roughly."""

    def scores(
        self, points: ScorablePoints, column: Column, checked: slice
    ) -> tuple[PointScores, float]:
        """With the largest difference from properscoring among the ``checked`` points."""


@dataclass(frozen=True, eq=False)
class FromModel:
    """Scores that are worked out from columns of a model's parameters."""

    predictor: Predictor
    constants: Array  # each group's best constant σ
    names: list[Any]  # of the columns
    events: Events | None

    def sigma(self, points: ScorablePoints) -> Array:
        sigma = np.empty(points.row.size)
        by_group(self._sigma, points.group, list(points.inputs), sigma)
        return sigma

    def scores(
        self, points: ScorablePoints, column: Column, checked: slice
    ) -> tuple[PointScores, float]:
        links, bounds = self.predictor.links, self.predictor.recipe.bounds
        parameters = Parameters(**{n: column(n) for n in Parameters._fields if n in self.names})
        origin = column("forecast") if links.needs_forecast else 0.0
        error, centre, sigma = points.error, parameters.centre, np.asarray(parameters.sigma)
        if bounds:
            error, centre = bounds.snapped(origin, error), bounds.about(origin).clip(centre)
        errors, constants = (
            links.of_errors(points.group, origin, parameters),
            self.constants[points.group],
        )
        if links.transform:
            observed, values = column("observed"), links.at(points.group, origin, parameters)
            constant = Transformed(censored_gaussian(origin, constants, bounds), links.transform)
            crps, baseline = values.crps(observed), constant.crps(observed)
            shown = np.array([observed - links.transform.backward(origin + centre), values.std()])
        else:
            crps, baseline = errors.crps(error), constant_crps(error, constants, bounds, origin)
            shown = np.array([error - centre, sigma])

        plain = error[checked], constants[checked]
        difference = _check(scores.crps(*plain), *plain)
        if not (links.kinds or links.transform):
            difference = max(difference, _check(crps[checked], *shown[:, checked]))
        chances, outcomes = self._events(points._replace(error=error), column, parameters)
        point_scores = PointScores(
            normal=errors.normal_score(error, uniform_at(points.row, (0, PIT_STREAM))),
            sigma=sigma,
            shown_error=shown[0],
            shown_sigma=shown[1],
            crps=crps,
            baseline=baseline,
            supported=column("supported"),
            rival=column("rival")[None] if "rival" in self.names else np.empty((0, crps.size)),
            chances=chances,
            outcomes=outcomes,
        )
        return point_scores, difference

    def _events(
        self, points: ScorablePoints, column: Column, parameters: Parameters
    ) -> tuple[Array, Array]:
        """Each event's chances, and its outcomes."""
        if not self.events:
            return (none := np.empty((0, points.error.size))), none
        forecast, links = column("deterministic"), self.predictor.links
        thresholds, distribution = (
            self.events.at(column),
            links.at(points.group, forecast, parameters),
        )
        terms = (0 * forecast, column("observed")) if links.transform else (forecast, points.error)
        return (
            self.events.chances(thresholds, distribution, forecast.size),
            self.events.outcomes(thresholds, self.predictor.schema.target, *terms),
        )

    def _sigma(self, group: int, columns: list[Array], rows: Array | range) -> Array | float:
        return self.predictor.of_rows(["sigma"], group, columns, rows).sigma


@functools.cache
def _properscoring() -> ModuleType:
    """Its docstrings hold invalid escapes, of which Python warns while it compiles them."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", SyntaxWarning)
        return importlib.import_module("properscoring")


def _check(crps: Array, errors: Array, sigma: Array) -> float:
    """The largest difference from properscoring, which is given plain, valid and aligned arrays."""
    differences = np.abs(crps - _properscoring().crps_gaussian(errors, 0.0, sigma))
    if not (differences <= _CHECK_TOLERANCE * (np.abs(errors) + sigma)).all():
        raise RuntimeError(
            f"The Gaussian CRPS differs from properscoring's by up to {differences.max():.3g}. "
            "No score can be trusted: reinstall both packages, and report it if it persists."
        )
    return float(differences.max(initial=0))
