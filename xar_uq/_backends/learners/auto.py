"""The default backend, ``"auto"``: neural networks and an additive spline, combined by stacking.

A backend learns one *output* per row from the inputs: the scaled log σ, or the scaled centre. The
spline needs few rows, and the networks find interactions between inputs. Stacking (Wolpert, 1992)
weighs the two by their cost on held-out blocks of time:

    output = (1 − s²) × networks + s² × spline

where s is the spline's share of least held-out cost. With few rows the spline serves alone. If the
inputs are too many for a spline, a constant takes its place, with the share s.
"""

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
from xar_uq._base.threads import run_in_parallel
from xar_uq._maths.blocks import bootstrap_shares

_NETWORKS_FROM_ROWS = 300  # with fewer, held-out scores are too noisy to choose by
_MOST_SPLINE_VALUES = 40_000_000  # rows × terms; a larger basis would take longer than the networks
_CANDIDATE_SHARES = np.linspace(0, 1, 5)  # enough, since the cost is nearly flat between them
_SMALLEST_SHARE = 0.03  # a part with less is not worth its time at prediction

# The backends that may be stacked, by the names under which a state holds them.
PARTS: dict[str, Any] = {part.name: part() for part in (MLP, spline.Spline, Constant)}


@dataclass(frozen=True)
class Auto:
    """Networks and an additive spline, weighted by their held-out cost.

    The state maps the name of each part that is used to its ``"share"`` and its own ``"state"``.

    Attributes
    ----------
    blend_from
        The number of training rows from which the networks are fitted too.
    """

    name: ClassVar[str] = "auto"
    blend_from: float = _NETWORKS_FROM_ROWS

    def fit(self, training: Training) -> tuple[State, Array]:
        """Fit and weigh the parts. Return the state, and the (row,) held-out outputs."""
        spline_alone = self._fit_stack([training])
        if spline_alone:
            return spline_alone[0]

        has_spline = _suits_a_spline(training)
        simple_name = "spline" if has_spline else "constant"
        fit_simple = thinning.fit_spline if has_spline else Constant().fit
        simple, networks = run_in_parallel(
            partial(fit_simple, training), partial(MLP().fit, training)
        )

        network_share = _best_share(training, simple.held_out, networks.held_out)
        if has_spline:  # among very many inputs, networks are too often lucky to be favoured
            network_share = _favouring_networks(network_share)
        if not _SMALLEST_SHARE < network_share < 1 - _SMALLEST_SHARE:
            network_share = float(round(network_share))
        simple_share = 1 - network_share

        state = {}
        if network_share:
            state["mlp"] = {"share": network_share, "state": networks.state}
        if simple_share:
            state[simple_name] = {"share": simple_share, "state": simple.state}
        return state, network_share * networks.held_out + simple_share * simple.held_out

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        """Fit the spline alone to a batch of equally small groups, or return None for larger ones.

        On few rows the spline is safe alone, since it shrinks toward a constant by itself.
        """
        if len(trainings[0]) >= self.blend_from or not _suits_a_spline(trainings[0]):
            return None
        fits = (solution.fit for solution in spline.solve(trainings))
        return [Fit({"spline": {"share": 1.0, "state": fit.state}}, fit.held_out) for fit in fits]

    def predict(self, state: State, features: Features) -> Array:
        """Return the (row,) weighted sum of the parts' outputs."""
        if len(state) > 1:  # both parts read the same scaled inputs
            features = Features(features.table.with_cache())
        output = np.zeros(len(features))
        for name, part in state.items():
            output += part["share"] * PARTS[name].predict(part["state"], features)
        return output


# The spline alone at any number of rows: for faint, broad patterns, where networks gain nothing.
ADDITIVE = Auto(blend_from=math.inf)


def _suits_a_spline(training: Training) -> bool:
    """Whether a spline in all the inputs has few enough terms to be fitted quickly."""
    term_count = 1 + sum(spline.term_counts(training.features.inputs))
    return term_count <= min(spline.MOST_TERMS, _MOST_SPLINE_VALUES // len(training))


def _best_share(training: Training, simple: Array, networks: Array) -> float:
    """Find the networks' share of least held-out cost, averaged over a Bayesian bootstrap.

    The bootstrap reweights the blocks of time. The average makes the share move smoothly with the
    data, and keeps it off 0 and 1 unless nearly all the blocks agree.

    Parameters
    ----------
    training
        Gives the objective and the blocks.
    simple, networks : (row,)
        The held-out outputs of the spline or the constant, and of the networks.
    """
    objective = training.objective
    block_costs = []
    for share in _CANDIDATE_SHARES:
        row_costs = objective.row_costs(simple + share * (networks - simple))
        block_costs.append(np.bincount(training.blocks, row_costs * objective.weights))
    winning_frequencies = bootstrap_shares(np.array(block_costs))
    return float(winning_frequencies @ _CANDIDATE_SHARES)


def _favouring_networks(network_share: float) -> float:
    """Raise the networks' share, by squaring the spline's.

    A held-out output is one network's, and a forecast is the mean of six. So held-out rows
    understate the networks, most of all where the two parts seem equally good.
    """
    return 1 - (1 - network_share) ** 2
