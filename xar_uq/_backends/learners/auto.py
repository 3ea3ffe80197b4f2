"""The default backend: the other built-ins, blended by held-out evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import forest, polynomial, pruning, spline
from xar_uq._backends.learners.constant import Constant
from xar_uq._backends.learners.mlp import MLP
from xar_uq._backends.learners.thinning import Thinned
from xar_uq._base.arrays import Array
from xar_uq._base.threads import alongside
from xar_uq._maths.resampling.folds import mean_and_error

_BLEND_FROM_ROWS = 300  # with fewer, held-out scores are too noisy to choose by
# A basis is left out if it is so large that it would take longer than the networks.
_SPLINE_VALUES, _POLYNOMIAL_VALUES, _POLYNOMIAL_TERMS = 40_000_000, 4_000_000, 250
_SMALLEST_SHARE = 0.03  # less is not worth its time at prediction
_COSTLY_INPUTS = 3  # with fewer, the spline and the polynomial take no time to speak of
_PARTS: dict[str, Any] = {
    kind.name: kind() for kind in (MLP, spline.Spline, polynomial.Polynomial, Constant)
} | {"forest": forest.Forest()}
_TRIAL_FOREST = forest.Forest(trees_per_fold=2, rows_per_tree=12_000)  # a sixth of the work
_FOREST_FROM_ROWS = 1000  # with fewer, a gain from trees is never sure
_FOREST_SHARES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1])  # the cost is flat between
_WORTHWHILE = 4e-4  # a fall in CRPS
_LUCKY_ROWS = 5000  # over the row count, a constant's extra odds: with many inputs, luck is easy
# Before any evidence. Networks suit most real cases; even odds lose up to 1.4 points.
_ODDS = {"mlp": 2.0, "spline": 1.0, "polynomial": 1.0, "constant": 0.5}


def _is_additive(training: Training) -> bool:
    """Whether a spline is small enough."""
    terms = 1 + sum(spline.term_counts(training.features.inputs))
    return terms <= min(spline.MOST_TERMS, _SPLINE_VALUES // len(training))


def _candidates(training: Training, auto: "Auto") -> dict[str, Fit]:
    """Fit each part that suits the numbers of rows and inputs. The forest is a first trial."""
    rows, inputs = len(training), training.features.inputs
    additive = _is_additive(training)
    constant = _PARTS["constant"].fit(training)

    def others() -> dict[str, Fit]:
        thinned, fits = Thinned(training), {}
        if additive:
            fits["spline"] = thinned.fit(_PARTS["spline"], lambda own: spline.solve([own])[0])
        room = min(_POLYNOMIAL_TERMS, _POLYNOMIAL_VALUES // rows)
        if polynomial.term_count(inputs, 1) <= room and (auto.polynomial or not additive):
            best = partial(polynomial.fit_best_degree, most_terms=room)
            fits["polynomial"] = thinned.fit(_PARTS["polynomial"], best)
        if auto.trees and rows >= _FOREST_FROM_ROWS and len(inputs) <= forest.MOST_INPUTS:
            fits["forest"] = _TRIAL_FOREST.fit(training, fits.get("spline", constant).held_out)
        return fits

    fits, networks = alongside(others, partial(auto.network.fit, training))
    return fits | {"mlp": networks, "constant": constant}


def _forest_share(training: Training, smooth: Array, trees: Array) -> float:
    """The share that does best on held-out rows, if its gain is sure and worth the time."""
    objective = training.objective
    costs = [objective.row_costs(smooth + share * (trees - smooth)) for share in _FOREST_SHARES]
    best = int(np.argmin([cost @ objective.weights for cost in costs]))
    # The first share's gain is the surest sign that the trees know something more.
    sign, error = mean_and_error(costs[0] - costs[1], training.blocks, objective.weights)
    gain = 1 - (costs[best] @ objective.weights) / (costs[0] @ objective.weights)
    return float(_FOREST_SHARES[best]) if sign > 1.5 * error and gain > _WORTHWHILE else 0.0


def _shares(training: Training, held_out: dict[str, Array]) -> dict[str, float]:
    """Weigh each part by the chance that its held-out cost trails the best by luck alone."""
    weights = training.objective.weights
    costs = {name: training.objective.row_costs(output) for name, output in held_out.items()}
    best = min(costs.values(), key=lambda cost: cost @ weights)
    odds, prior = {}, dict(_ODDS)
    if "spline" not in costs:  # which would shrink to a constant by itself
        prior["constant"] += _LUCKY_ROWS / len(training)
    for name, cost in costs.items():
        gap, error = mean_and_error(cost - best, training.blocks, weights)
        odds[name] = prior[name] * math.erfc(gap / (2 * error + 1e-9))
    least = _SMALLEST_SHARE * sum(odds.values())
    kept = {name: value - least for name, value in odds.items() if value > least}
    return {name: value / sum(kept.values()) for name, value in kept.items()}


@dataclass(frozen=True)
class Auto:
    """Networks, a spline, a polynomial, a constant and trees, weighted by their held-out skill."""

    name: ClassVar[str] = "auto"
    trees: bool = True
    polynomial: bool = True
    network: MLP = _PARTS["mlp"]
    blend_from: int = _BLEND_FROM_ROWS

    def fit(self, training: Training) -> tuple[State, Array]:
        if alone := self._fit_stack([training]):
            return alone[0]
        fits = _candidates(training, self)
        trial, is_sigma = fits.pop("forest", None), training.objective.learns == "sigma"
        outputs = {name: fit.held_out for name, fit in fits.items()}
        shares = _shares(training, outputs)
        if is_sigma and len(training.features.inputs) >= _COSTLY_INPUTS:
            shares = pruning.fewer_parts(shares, outputs)
        held_out = np.sum([share * outputs[name] for name, share in shares.items()], axis=0)
        if trial and _forest_share(training, held_out, trial.held_out):
            fits["forest"] = _PARTS["forest"].fit(training, held_out)
            if share := _forest_share(training, held_out, fits["forest"].held_out):
                shares = {name: (1 - share) * own for name, own in shares.items() if share < 1}
                shares["forest"] = share
                held_out += share * (fits["forest"].held_out - held_out)
        state = {name: {"share": shares[name], "state": fits[name].state} for name in shares}
        if "mlp" in state and is_sigma:
            state["mlp"]["state"] = pruning.fewer_networks(
                fits["mlp"].state, training, shares["mlp"]
            )
        return state, held_out

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        """On few rows the spline serves alone, since it shrinks towards a constant by itself."""
        if len(trainings[0]) >= self.blend_from or not _is_additive(trainings[0]):
            return None
        fits = _PARTS["spline"]._fit_stack(trainings)  # noqa: SLF001
        return [Fit({"spline": {"share": 1.0, "state": state}}, held) for state, held in fits]

    def predict(self, state: State, features: Features) -> Array:
        output = np.zeros(len(features))
        features = Features(features.table.remembering()) if len(state) > 1 else features
        for name, part in state.items():
            output += part["share"] * _PARTS[name].predict(part["state"], features)
        return output


WITHOUT_TREES = Auto(trees=False)  # for fits that are kept in numbers, which trees would make large
# For faint, broad patterns, and for trials.
BRIEF = Auto(trees=False, polynomial=False, network=MLP(max_steps=400), blend_from=6000)
