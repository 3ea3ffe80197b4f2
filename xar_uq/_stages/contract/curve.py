"""A curve over the inputs, as a backend has fitted it."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._backends.checked import CheckedBackend
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.learners.parametric import NO_SIGMA, Parametric
from xar_uq._backends.objectives.plain import LOG_SIGMA_LIMIT
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved


class Curve(NamedTuple):
    """A backend's output, held within limits and put back into the errors' units."""

    state: Annotated[Any, Saved("state")]  # the backend's
    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]
    gain: Annotated[float, Saved("gain")]
    offset: Annotated[float, Saved("offset")]

    def at(self, backend: CheckedBackend, table: InputTable) -> Array:
        output = backend.predict(self.state, Features(table))
        if isinstance(backend.backend, Parametric):  # it is followed wherever it gives a σ
            followed = output.clip(-LOG_SIGMA_LIMIT, LOG_SIGMA_LIMIT)
            output = np.where(output > NO_SIGMA, followed, self.low)
        else:
            output = output.clip(self.low, self.high)
        return output * self.gain + self.offset
