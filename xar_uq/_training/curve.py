"""A stage that is one backend's output over the inputs."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from xar_uq._backends.checked import CheckedBackend
from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.learners.parametric import NO_SIGMA, Parametric
from xar_uq._backends.objectives.plain import LOG_SIGMA_LIMIT
from xar_uq._base.arrays import Array
from xar_uq._training.stage import StackedStage


class Curve(NamedTuple):
    """A backend's output, held within limits and put back into the errors' units."""

    state: State
    low: float
    high: float
    gain: float
    offset: float

    def at(self, backend: CheckedBackend, table: InputTable) -> Array:
        output = backend.predict(self.state, Features(table))
        if isinstance(backend.backend, Parametric):  # it is followed wherever it gives a σ
            followed = output.clip(-LOG_SIGMA_LIMIT, LOG_SIGMA_LIMIT)
            output = np.where(output > NO_SIGMA, followed, self.low)
        else:
            output = output.clip(self.low, self.high)
        return output * self.gain + self.offset


@dataclass(frozen=True, eq=False)
class CurveStage(StackedStage):
    """A stage that is one curve."""

    curve: Curve

    def to_record(self) -> Any:
        return self.curve._asdict()

    @classmethod
    def from_record(cls, record: Any) -> Self:
        return cls(Curve(**record))
