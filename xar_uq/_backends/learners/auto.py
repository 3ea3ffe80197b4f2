"""The default backend: networks and an additive spline, combined by stacking (Wolpert, 1992)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import spline, thinning
from xar_uq._backends.learners.constant import Constant
from xar_uq._backends.learners.mlp import MLP
from xar_uq._base.arrays import Array
from xar_uq._base.threads import alongside
from xar_uq._maths.blocks import bootstrap_shares

_BLEND_FROM_ROWS = 300  # with fewer, held-out scores are too noisy to choose by
_SPLINE_VALUES = 40_000_000  # a larger basis would take longer than the networks
_SHARES = np.linspace(0, 1, 5)  # the cost is flat between them
_SMALLEST_SHARE = 0.03  # less is not worth its time at prediction
PARTS: dict[str, Any] = {kind.name: kind() for kind in (MLP, spline.Spline, Constant)}


@dataclass(frozen=True)
class Auto:
    """Networks and an additive spline, weighted by their held-out cost."""

    name: ClassVar[str] = "auto"
    blend_from: float = _BLEND_FROM_ROWS

    def fit(self, training: Training) -> tuple[State, Array]:
        if alone := self._fit_stack([training]):
            return alone[0]
        # If the inputs are too many for a spline, the networks are shrunk toward a constant.
        name = "spline" if _suits_a_spline(training) else "constant"
        fit_simple = thinning.fit_spline if name == "spline" else Constant().fit
        simple, networks = alongside(partial(fit_simple, training), partial(MLP().fit, training))
        share = _best_share(training, simple.held_out, networks.held_out)
        if name == "spline":  # among very many inputs, networks are too often lucky to be favoured
            share = _favouring_networks(share)
        if not _SMALLEST_SHARE < share < 1 - _SMALLEST_SHARE:
            share = float(round(share))
        parts = {"mlp": (share, networks), name: (1 - share, simple)}
        state = {n: {"share": own, "state": fit.state} for n, (own, fit) in parts.items() if own}
        return state, share * networks.held_out + (1 - share) * simple.held_out

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        """On few rows the spline serves alone, since it shrinks towards a constant by itself."""
        if len(trainings[0]) >= self.blend_from or not _suits_a_spline(trainings[0]):
            return None
        fits = (solved.fit for solved in spline.solve(trainings))
        return [Fit({"spline": {"share": 1.0, "state": state}}, held) for state, held in fits]

    def predict(self, state: State, features: Features) -> Array:
        output = np.zeros(len(features))
        features = Features(features.table.with_cache()) if len(state) > 1 else features
        for name, part in state.items():
            output += part["share"] * PARTS[name].predict(part["state"], features)
        return output


ADDITIVE = Auto(blend_from=math.inf)  # for faint, broad patterns, where networks gain nothing


def _suits_a_spline(training: Training) -> bool:
    terms = 1 + sum(spline.term_counts(training.features.inputs))
    return terms <= min(spline.MOST_TERMS, _SPLINE_VALUES // len(training))


def _best_share(training: Training, simple: Array, networks: Array) -> float:
    """The networks' share of least held-out cost, averaged over a Bayesian bootstrap of blocks.

    The average makes the share move smoothly with the data, and keeps it off 0 and 1 unless nearly
    all the blocks agree.
    """
    objective, block_costs = training.objective, []
    for share in _SHARES:
        row_costs = objective.row_costs(simple + share * (networks - simple))
        block_costs.append(np.bincount(training.blocks, row_costs * objective.weights))
    return float(bootstrap_shares(np.array(block_costs)) @ _SHARES)


def _favouring_networks(share: float) -> float:
    """Square the other part's share.

    A held-out output is one network's, and a forecast is the mean of six. So held-out rows
    understate the networks, most of all where the two parts seem equally good.
    """
    return 1 - (1 - share) ** 2
