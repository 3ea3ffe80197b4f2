"""The default backend: the other built-ins, blended by held-out evidence."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import polynomial, spline
from xar_uq._backends.learners.constant import Constant
from xar_uq._backends.learners.mlp import MLP
from xar_uq._base.arrays import Array
from xar_uq._maths.folds import mean_and_error

_BLEND_FROM_ROWS = 300  # with fewer, held-out scores are too noisy to choose by
_SPLINE_VALUES, _POLYNOMIAL_VALUES, _POLYNOMIAL_TERMS = 40_000_000, 10_000_000, 250
_SMALLEST_SHARE = 0.03  # less is not worth its time at prediction
_PARTS: dict[str, Any] = {
    kind.name: kind() for kind in (MLP, spline.Spline, polynomial.Polynomial, Constant)
}
_ODDS = {"mlp": 2.0, "spline": 1.0, "polynomial": 1.0, "constant": 0.5}


def _candidates(training: Training) -> dict[str, Fit]:
    """Fit each part that suits the numbers of rows and inputs."""
    rows, inputs = len(training), training.features.inputs
    fits = {}
    if 1 + sum(spline.term_counts(inputs)) <= min(spline.MOST_TERMS, _SPLINE_VALUES // rows):
        fits["spline"] = _PARTS["spline"].fit(training)
        if rows < _BLEND_FROM_ROWS:  # it shrinks towards a constant by itself
            return fits
    room = min(_POLYNOMIAL_TERMS, _POLYNOMIAL_VALUES // rows)
    if polynomial.term_count(inputs, 1) <= room:
        fits["polynomial"] = polynomial.fit_best_degree(training, room)
    return fits | {name: _PARTS[name].fit(training) for name in ("mlp", "constant")}


def _shares(training: Training, held_out: dict[str, Array]) -> dict[str, float]:
    """Weigh each part by the chance that its held-out CRPS trails the best by luck alone."""
    if len(held_out) == 1:
        return dict.fromkeys(held_out, 1.0)
    weights = training.objective.weights
    costs = {name: training.objective.row_crps(output) for name, output in held_out.items()}
    best = min(costs.values(), key=lambda cost: cost @ weights)
    odds, prior = {}, dict(_ODDS)
    if "spline" not in costs:  # with more inputs than it takes, luck is easy on few rows
        prior["constant"] += 5000 / len(training)
    for name, cost in costs.items():
        gap, error = mean_and_error(cost - best, training.blocks, weights)
        odds[name] = prior[name] * math.erfc(gap / (2 * error + 1e-9))
    least = _SMALLEST_SHARE * sum(odds.values())
    kept = {name: value - least for name, value in odds.items() if value > least}
    return {name: value / sum(kept.values()) for name, value in kept.items()}


@dataclass(frozen=True)
class Auto:
    """Networks, a spline, a polynomial and a constant, weighted by their held-out skill."""

    name: ClassVar[str] = "auto"

    def fit(self, training: Training) -> tuple[State, Array]:
        fits = _candidates(training)
        shares = _shares(training, {name: fit.held_out for name, fit in fits.items()})
        held_out = np.sum([share * fits[name].held_out for name, share in shares.items()], axis=0)
        return {
            name: {"share": shares[name], "state": fits[name].state} for name in shares
        }, held_out

    def predict(self, state: State, features: Features) -> Array:
        output = np.zeros(len(features))
        for name, part in state.items():
            output += part["share"] * _PARTS[name].predict(part["state"], features)
        return output
