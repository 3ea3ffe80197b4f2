"""A fitted function of the inputs, such as the errors' centre or the logarithm of their σ.

A backend (the regression method: a spline, neural networks, a formula) is trained on errors that
have been scaled to be free of units. A `Curve` keeps the backend's fitted state, and converts its
predictions back:

    value = gain × clip(backend's output, low, high) + offset

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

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
    """A backend's fit, with limits on its output and the way back to the errors' units.

    Attributes
    ----------
    state : Any
        What the backend's ``fit`` returned, such as its coefficients.
    low, high : float
        The limits on the backend's output, which keep it near its range in training.
    gain, offset : float
        The linear map from the backend's output to the centre, or to log σ.
    """

    state: Annotated[Any, Saved("state")]
    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]
    gain: Annotated[float, Saved("gain")]
    offset: Annotated[float, Saved("offset")]

    def at(self, backend: CheckedBackend, table: InputTable) -> Array:
        """Evaluate the curve at a table of inputs, as (row,), with the backend that fitted it."""
        output = backend.predict(self.state, Features(table))
        if isinstance(backend.backend, Parametric):
            # A user's formula is followed beyond its training range, wherever its σ is positive.
            representable = output.clip(-LOG_SIGMA_LIMIT, LOG_SIGMA_LIMIT)
            output = np.where(output > NO_SIGMA, representable, self.low)
        else:
            output = output.clip(self.low, self.high)
        return output * self.gain + self.offset
