"""Score each point's forecast distribution against its observation, for a verification report.

A point's scores are its CRPS, the CRPS of a constant σ as a baseline, its normal score Φ⁻¹(PIT),
and the probability and outcome of each threshold event. The PIT is the forecast's CDF at the
observation. On a point mass, such as a dry day, it is drawn at random within that value's
probability (a randomised quantile residual; Dunn and Smyth, 1996).

The report asks a `ScoreSource` for these, and so need not know what made the forecasts. As a
safeguard, the Gaussian CRPS of some points is compared with that of the package properscoring.
"""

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
from xar_uq._samples.schema import evaluate_by_group
from xar_uq._stages.bounds.censoring import censored_gaussian, constant_sigma_crps
from xar_uq._verification.events import Events
from xar_uq._verification.reading import ScorablePoints
from xar_uq._verification.statistics.tallies import PointScores

ColumnReader = Callable[[Any], Array]  # from a column's name to its values, of shape (point,)
_CHECK_TOLERANCE = 1e-9  # relative to |error| + σ
_IMPORT_LOCK = threading.Lock()  # two threads must not both change the warning filters


class ScoreSource(Protocol):
    """Where the points' scores come from: a fitted model, or the stored scores of a backtest."""

    def sigma(self, points: ScorablePoints) -> Array:
        """Each point's σ, (point,), which the first pass needs only roughly to choose bins."""

    def scores(
        self, points: ScorablePoints, read_column: ColumnReader, checked: slice
    ) -> tuple[PointScores, float]:
        """Return the points' scores, and the largest difference from properscoring's CRPS.

        Parameters
        ----------
        points : ScorablePoints
            The points of one piece of the data, with their errors and inputs.
        read_column : callable
            Gives any other column of the data at those points, by its name.
        checked : slice
            The points to compare with properscoring.
        """


@dataclass(frozen=True, eq=False)
class ModelScores:
    """A `ScoreSource` that builds each point's distribution from columns of a model's parameters.

    Attributes
    ----------
    predictor : Predictor
        The fitted model.
    constant_sigmas : (group,)
        Each group's best constant σ in training, on the model's scale (after any transform).
    column_names : list
        The columns that are there beside the points' own: the parameters that the model has,
        "supported", and whichever of "observed", "rival" and "deterministic" are needed.
    events : Events or None
        The threshold events to score.
    """

    predictor: Predictor
    constant_sigmas: Array
    column_names: list[Any]
    events: Events | None

    def sigma(self, points: ScorablePoints) -> Array:
        sigma = np.empty(points.row.size)
        evaluate_by_group(self._sigma_in_group, points.group, list(points.inputs), sigma)
        return sigma

    def scores(
        self, points: ScorablePoints, read_column: ColumnReader, checked: slice
    ) -> tuple[PointScores, float]:
        # The links turn a centre and σ into the full distribution: its shape, bounds and so on.
        links = self.predictor.links
        bounds = self.predictor.recipe.bounds
        parameter_names = [name for name in Parameters._fields if name in self.column_names]
        parameters = Parameters(**{name: read_column(name) for name in parameter_names})
        forecast = read_column("forecast") if links.needs_forecast else 0.0
        sigma = np.asarray(parameters.sigma)
        constant_sigma = self.constant_sigmas[points.group]
        error = points.error
        centre = parameters.centre
        if bounds:
            error = bounds.snapped(forecast, error)
            centre = bounds.about(forecast).clip(centre)
        error_distribution = links.of_errors(points.group, forecast, parameters)

        if links.transform:  # scores are in the observation's units, and errors are not
            observed = read_column("observed")
            distribution = links.at(points.group, forecast, parameters)
            baseline = Transformed(
                censored_gaussian(forecast, constant_sigma, bounds), links.transform
            )
            crps = distribution.crps(observed)
            baseline_crps = baseline.crps(observed)
            residual = observed - links.transform.backward(forecast + centre)
            predicted_std = distribution.std()
        else:
            crps = error_distribution.crps(error)
            baseline_crps = constant_sigma_crps(error, constant_sigma, bounds, forecast)
            residual = error - centre
            predicted_std = sigma
        residual, predicted_std = np.array([residual, predicted_std])  # of one dtype

        # properscoring knows only the Gaussian, so other shapes have just a constant σ checked.
        gaussian_crps = scores.crps(error[checked], constant_sigma[checked])
        difference = _check_crps(gaussian_crps, error[checked], constant_sigma[checked])
        if not (links.kinds or links.transform):
            model_difference = _check_crps(crps[checked], residual[checked], predicted_std[checked])
            difference = max(difference, model_difference)

        probabilities, outcomes = self._score_events(points.group, error, read_column, parameters)
        if "rival" in self.column_names:
            rival_crps = read_column("rival")[None]
        else:
            rival_crps = np.empty((0, crps.size))
        pit_draws = uniform_at(points.row, (0, PIT_STREAM))  # for observations on point masses
        point_scores = PointScores(
            normal=error_distribution.normal_score(error, pit_draws),
            sigma=sigma,
            residual=residual,
            predicted_std=predicted_std,
            crps=crps,
            baseline_crps=baseline_crps,
            supported=read_column("supported"),
            rival=rival_crps,
            probabilities=probabilities,
            outcomes=outcomes,
        )
        return point_scores, difference

    def _score_events(
        self, groups: Array, errors: Array, read_column: ColumnReader, parameters: Parameters
    ) -> tuple[Array, Array]:
        """Each event's forecast probabilities and its outcomes, both of shape (event, point).

        ``groups`` and ``errors``, which are on the model's scale, have the shape (point,).
        """
        if not self.events:
            no_events = np.empty((0, errors.size))
            return no_events, no_events
        links = self.predictor.links
        target = self.predictor.schema.target
        forecast = read_column("deterministic")
        thresholds = self.events.thresholds_at(read_column)
        distribution = links.at(groups, forecast, parameters)
        probabilities = self.events.probabilities(thresholds, distribution, forecast.size)
        if links.transform:
            # Forecast + error is on the model's scale, so the observation stands for that sum.
            # Multiplying by zero keeps a missing forecast missing.
            observed = read_column("observed")
            return probabilities, self.events.outcomes(thresholds, target, 0 * forecast, observed)
        return probabilities, self.events.outcomes(thresholds, target, forecast, errors)

    def _sigma_in_group(
        self, group: int, columns: list[Array], rows: Array | range
    ) -> Array | float:
        """σ, of shape (row,), from one group's model at some ``rows`` of the input ``columns``."""
        return self.predictor.parameters_of_rows(["sigma"], group, columns, rows).sigma


@functools.cache
def _import_properscoring() -> ModuleType:
    """Import properscoring quietly: Python warns of invalid escapes in its docstrings."""
    with _IMPORT_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", SyntaxWarning)
        return importlib.import_module("properscoring")


def _check_crps(crps: Array, errors: Array, sigma: Array) -> float:
    """Return the largest difference from properscoring's Gaussian CRPS, or raise beyond rounding.

    All three arrays have the shape (point,) and the same units. They must be plain, valid and
    aligned, since properscoring pairs them by position and checks nothing.
    """
    differences = np.abs(crps - _import_properscoring().crps_gaussian(errors, 0.0, sigma))
    if not (differences <= _CHECK_TOLERANCE * (np.abs(errors) + sigma)).all():
        raise RuntimeError(
            f"The Gaussian CRPS differs from properscoring's by up to {differences.max():.3g}. "
            "No score can be trusted: reinstall both packages, and report it if it persists."
        )
    return float(differences.max(initial=0))
