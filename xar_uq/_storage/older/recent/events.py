"""The rows that a model of file format 2 remembers to follow recent errors, and its time scales.

A *series* is one run of errors through time, such as a station's. A row's *delay* is how old an
error must be before that row's forecast may use it. The *static* forecast is the model's centre and
σ without recent errors, and z is the error standardised by those: (error − centre) / σ.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, occurrences
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows

# The levels of detail at which rows are told apart: by time and series alone (0), by the inputs
# too, or by the error as well.
_WITH_INPUTS = 1
FULL_DETAIL = 2


class Events(NamedTuple):
    """A table of rows with their errors and static forecasts. Each array but ``inputs`` is (row,).

    Attributes
    ----------
    time, delay
        In the time variable's units, which are hours for dates.
    series
        A hash of the labels of the row's series.
    error
        Observed − forecast, on the model's scale. It is NaN in a row that is only to be forecast.
    centre, sigma
        The static forecast, in the error's units. σ is as if no input were missing.
    missing_variance
        What missing inputs add to σ², as a multiple of σ².
    inputs : (watched, row)
        The scaled values of the inputs whose recent changes are followed.
    identity
        A hash by which a row is recognised if it is offered again.
    innovation
        z less the shift that was predicted for it from earlier errors.
    score
        z less its whole predicted shift, over its predicted scale.
    """

    time: Annotated[Array, Saved("time", "row")]
    series: Annotated[Array, Saved("series", "row")]
    delay: Annotated[Array, Saved("delay", "row")]
    error: Annotated[Array, Saved("error", "row")]
    centre: Annotated[Array, Saved("centre", "row")]
    sigma: Annotated[Array, Saved("sigma", "row")]
    missing_variance: Annotated[Array, Saved("missing_variance", "row")]
    inputs: Annotated[Array, Saved("inputs", "watched", "row")]
    identity: Annotated[Array, Saved("identity", "row")]
    innovation: Annotated[Array, Saved("innovation", "row", may_be_nan=True)]
    score: Annotated[Array, Saved("score", "row", may_be_nan=True)]

    @property
    def are_complete(self) -> Array:
        """A (row,) mask of the rows that have a time, a delay, an error and a static forecast."""
        return np.isfinite(self.time + self.delay + self.error + self.centre + self.sigma)


def row_keys(events: Events, detail: int) -> Array:
    """Hash each row's time and series; with ``detail`` 1 its inputs too, and with 2 its error."""
    columns = [events.time, events.series]
    if detail >= _WITH_INPUTS:
        columns += list(events.inputs)
    if detail >= FULL_DETAIL:
        columns.append(events.error.astype(np.float32))
    return hash_rows(columns)


def with_identities(events: Events, detail: int) -> Events:
    """Fill in each row's identity from its `row_keys`. Rows that share a key are numbered."""
    keys = row_keys(events, detail)
    return events._replace(identity=hash_rows([keys, occurrences(keys)]))


@dataclass(frozen=True, eq=False)
class TimeScales:
    """The timing of the training data. Durations are in the time variable's units.

    Attributes
    ----------
    time_constants : (time constant,)
        Those of the exponentially weighted sums of errors, increasing.
    time_step
        The usual interval between distinct times.
    shortest_delay, typical_delay
        Among the training rows.
    max_delay
        The longest delay that can be served, which is twice the longest in training.
    max_lateness
        How far behind the latest row another may still be taken in.
    series_by_delay
        Whether each delay counts as a series of its own.
    several_series
        Whether there was more than one series.
    identity_detail
        The level of detail, from 0 to 2, that `row_keys` needs to tell rows apart.
    """

    time_constants: Annotated[Array, Saved("constants", None)]
    time_step: Annotated[float, Saved("step")]
    shortest_delay: Annotated[float, Saved("shortest")]
    typical_delay: Annotated[float, Saved("typical")]
    max_delay: Annotated[float, Saved("reach")]
    max_lateness: Annotated[float, Saved("lateness")]
    series_by_delay: Annotated[bool, Saved("series_by_delay")]
    several_series: Annotated[bool, Saved("several_series")]
    identity_detail: Annotated[int, Saved("detail")]

    @property
    def delays_vary(self) -> bool:
        """Whether the longest delay in training exceeded the shortest."""
        return self.max_delay > 2 * self.shortest_delay

    @property
    def series_mix_delays(self) -> bool:
        """Whether one series may hold rows of different delays."""
        return self.delays_vary and not self.series_by_delay

    @property
    def cycle(self) -> float:
        """How often a new error becomes known."""
        return max(self.typical_delay, self.time_step)

    def shared_entry_times(self, events: Events) -> Array:
        """The (row,) times at which rows enter the sums that several delays share."""
        if not self.delays_vary:
            return events.time
        excess_delay = np.maximum(events.delay - self.shortest_delay, 0)
        return np.asarray(events.time + excess_delay)
