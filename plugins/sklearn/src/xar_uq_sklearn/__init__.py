"""The xar_uq backend "sklearn"."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import scipy

import xar_uq
from xar_uq_sklearn import _storage

_PARTS = 3
_LEAST_SIZE = 0.03  # of the usual error, since a regressor may predict a size of zero or less


@dataclass(frozen=True)
class Regressor:
    """A scikit-learn regressor for σ and the centre; by default, gradient boosting.

    Three clones are each fitted without a third of the time blocks, and averaged. They learn the
    errors' size, or the errors themselves. A line that is fitted to their held-out predictions then
    minimises the AR cost, which also flattens a regressor that has overfitted.

    Parameters
    ----------
    estimator : scikit-learn regressor, optional
        It is never changed.
    trusted : sequence of str, optional
        Further types that a saved model may hold.
    """

    name: ClassVar[str] = "sklearn"
    estimator: Any = None
    _: KW_ONLY
    trusted: Sequence[str] = ()

    def __post_init__(self) -> None:
        methods = (hasattr(self.estimator, name) for name in ("fit", "predict", "get_params"))
        if self.estimator is not None and (isinstance(self.estimator, type) or not all(methods)):
            raise ValueError(f"Expected a regressor, such as Ridge(), not {self.estimator!r:.60}.")

    def fit(self, training: xar_uq.Training) -> tuple[dict[str, Any], np.ndarray]:
        objective = training.objective
        is_log = training.objective.learns == "sigma"
        first = objective.response(np.full(len(training), objective.start))
        clones, predicted = self._cross_fitted(training, first)
        line, held_out = _calibrated(training, _linked(predicted, is_log))
        # Large errors that the first fit foresaw are no outliers, and may now count in full.
        second = objective.response(held_out)
        if np.abs(second - first).mean() > 0.03 * np.abs(first).mean():
            clones, predicted = self._cross_fitted(training, second)
            line, held_out = _calibrated(training, _linked(predicted, is_log))
        return {"skops": _storage.dumped(clones), "is_log": is_log, "line": line}, held_out

    def predict(self, state: Any, features: xar_uq.Features) -> np.ndarray:
        table = features.matrix.astype(float)
        clones = _storage.loaded(state["skops"], self.trusted, self._clone(0), table.shape[1])
        mean = np.mean([np.ravel(clone.predict(table)) for clone in clones], axis=0)
        return state["line"][0] + state["line"][1] * _linked(mean, state["is_log"])

    def _clone(self, seed: int) -> Any:
        from sklearn.base import clone  # slow to import, and listing backends should be quick
        from sklearn.ensemble import HistGradientBoostingRegressor

        default = HistGradientBoostingRegressor(max_depth=4, learning_rate=0.05, max_iter=150)
        regressor = clone(default if self.estimator is None else self.estimator)
        unseeded = [
            k for k, v in regressor.get_params().items() if k.endswith("random_state") and v is None
        ]
        return regressor.set_params(**dict.fromkeys(unseeded, seed % 2**31))

    def _cross_fitted(self, training: xar_uq.Training, target: np.ndarray) -> tuple[list[Any], Any]:
        from sklearn.utils.validation import has_fit_parameter

        table = training.features.matrix.astype(float)
        weights = training.objective.weights
        folds = [held for _, held in training.splits()]
        clones = []
        predicted, rng = np.empty(len(training)), np.random.default_rng(training.seed)
        for part in range(_PARTS):
            held, regressor = np.concatenate(folds[part::_PARTS]), self._clone(training.seed + part)
            rows = np.setdiff1d(np.arange(len(training)), held)
            options = {}
            if np.ptp(weights) and has_fit_parameter(regressor, "sample_weight"):
                options["sample_weight"] = weights[rows] / weights[rows].mean()
            elif np.ptp(weights):
                rows = np.sort(rng.choice(rows, rows.size, p=weights[rows] / weights[rows].sum()))
            # Rounding keeps a change of units from tipping the regressor's choices.
            regressor.fit(table[rows], np.round(target[rows], 5), **options)
            predicted[held] = np.ravel(regressor.predict(table[held]))
            clones.append(regressor)
        return clones, predicted


def _linked(predicted: np.ndarray, is_log: bool) -> np.ndarray:
    return np.log(np.maximum(predicted, _LEAST_SIZE)) if is_log else predicted


def _calibrated(training: xar_uq.Training, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and slope that minimise the objective, and their outputs."""
    basis = np.array([np.ones(values.size), values])

    def cost(line: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = training.objective(line @ basis)
        return value, basis @ slope

    line = scipy.optimize.minimize(
        cost, [0, 1], jac=True, bounds=[(None, None), (0, 2)], tol=1e-10
    ).x
    return line, line @ basis


@xar_uq.hookimpl
def xar_uq_backends() -> dict[str, xar_uq.Backend]:
    return {"sklearn": Regressor()}
