"""One group's training rows, as the parts of a model are fitted to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xar_uq._backends.contract import State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.guarded import Guarded, Witness
from xar_uq._base.arrays import Array
from xar_uq._maths.encoding import Span
from xar_uq._maths.extremes import WILD_ROWS
from xar_uq._maths.folds import random_blocks, time_blocks
from xar_uq._maths.objectives import Objective

_EXTREME = 6.0  # in an objective's scaled errors


class Trained(NamedTuple):
    """A backend's result on one objective."""

    state: State
    held_out: Array
    span: Span  # the outputs that the training rows vouch for


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in time order, with weights that sum to one."""

    features: Features
    errors: Array
    weights: Array
    times: Array
    seed: int
    witnesses: list[Witness]  # of every fit to these rows or a subset

    @cached_property
    def blocks_in_time(self) -> Array | None:
        return time_blocks(self.times)

    @cached_property
    def blocks(self) -> Array:
        in_time = self.blocks_in_time
        return random_blocks(self.errors.size, self.seed) if in_time is None else in_time

    def subset(self, rows: Array) -> "Sample":
        weights = self.weights[rows] / self.weights[rows].sum()
        features = self.features.subset(rows)
        return Sample(
            features, self.errors[rows], weights, self.times[rows], self.seed, self.witnesses
        )

    def train(self, backend: Guarded, objective: Objective) -> Trained:
        training = Training(self.features, objective, self.blocks, self.seed)
        state, held_out = backend.fit(training, self.witnesses)
        # Held-out outputs never foresee a regime that fell in one fold, such as a single storm.
        # So the final fit's outputs count too, on the rows with extreme errors that recur.
        outputs, extreme = held_out, np.flatnonzero(np.abs(objective.errors) > _EXTREME)
        if extreme.size > WILD_ROWS:
            outputs = np.append(held_out, backend.predict(state, self.features.subset(extreme)))
        return Trained(state, held_out, Span(float(outputs.min()), float(outputs.max())))
