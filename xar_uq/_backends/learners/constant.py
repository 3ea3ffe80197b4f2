"""The backend ``"constant"``, which ignores the inputs and gives every row the same output.

That output is the scaled log σ, or the scaled centre, of least cost. The backend serves as a
baseline, and for a model that has no inputs.
"""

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
        """Find the best constant. It can hardly overfit, so it is the held-out output too."""
        constant = training.objective.start
        return Fit({"level": constant}, np.full(len(training), constant))

    def predict(self, state: State, features: Features) -> Array:
        """Return the fitted constant as a (row,) array."""
        return np.full(len(features), state["level"])
