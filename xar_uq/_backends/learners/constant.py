"""One σ for every row."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._base.arrays import Array


@dataclass(frozen=True)
class Constant:
    """One σ for all inputs: the baseline."""

    name: ClassVar[str] = "constant"

    def fit(self, training: Training) -> Fit:
        level = training.objective.start
        return Fit({"level": level}, np.full(len(training), level))

    def predict(self, state: State, features: Features) -> Array:
        return np.full(len(features), state["level"])
