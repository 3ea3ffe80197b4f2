"""The rows and the time scales of a format-2 memory."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, occurrences
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows

LEVELS_OF_DETAIL = 3


class Events(NamedTuple):
    """Rows along the last axis. The error is NaN in a row that is only to be forecast."""

    time: Annotated[Array, Saved("time", "row")]
    series: Annotated[Array, Saved("series", "row")]  # a hash of its labels
    delay: Annotated[Array, Saved("delay", "row")]
    error: Annotated[Array, Saved("error", "row")]
    centre: Annotated[Array, Saved("centre", "row")]  # this and the next two are the static model's
    sigma: Annotated[Array, Saved("sigma", "row")]  # as if no input were missing
    # What missing inputs add to σ², as a multiple of it:
    missing_variance: Annotated[Array, Saved("missing_variance", "row")]
    inputs: Annotated[Array, Saved("inputs", "watched", "row")]  # a row per watched input, scaled
    identity: Annotated[Array, Saved("identity", "row")]
    # z less its predicted shift:
    innovation: Annotated[Array, Saved("innovation", "row", may_be_nan=True)]
    # The same over its predicted scale:
    score: Annotated[Array, Saved("score", "row", may_be_nan=True)]

    @property
    def are_complete(self) -> Array:
        return np.isfinite(self.time + self.delay + self.error + self.centre + self.sigma)


def keys_of(events: Events, detail: int) -> Array:
    """A hash of the time and series; with more detail also the inputs, and then the error."""
    parts = [events.time, events.series]
    if detail >= 1:
        parts += list(events.inputs)
    if detail >= 2:
        parts.append(events.error.astype(np.float32))
    return hash_rows(parts)


def identified(events: Events, detail: int) -> Events:
    """Give each row an identity. Rows that share a key are numbered in their order."""
    keys = keys_of(events, detail)
    return events._replace(identity=hash_rows([keys, occurrences(keys)]))


@dataclass(frozen=True, eq=False)
class Scales:
    """Durations are in the clock's units."""

    constants: Annotated[Array, Saved("constants", None)]  # of the decaying sums
    step: Annotated[float, Saved("step")]  # between distinct times
    shortest: Annotated[float, Saved("shortest")]  # delay
    typical: Annotated[float, Saved("typical")]
    reach: Annotated[float, Saved("reach")]  # the longest delay that can be served
    # How far behind the latest row another may still be taken in:
    lateness: Annotated[float, Saved("lateness")]
    series_by_delay: Annotated[bool, Saved("series_by_delay")]
    several_series: Annotated[bool, Saved("several_series")]
    detail: Annotated[int, Saved("detail")]  # of a row's identity

    @property
    def delays_vary(self) -> bool:
        return self.reach > 2 * self.shortest

    @property
    def series_mix_delays(self) -> bool:
        return self.delays_vary and not self.series_by_delay

    @property
    def cycle(self) -> float:
        """How often something new becomes known."""
        return max(self.typical, self.step)

    def shared_from(self, events: Events) -> Array:
        """When each row enters the sums that several delays share."""
        if not self.delays_vary:
            return events.time
        return np.asarray(events.time + np.maximum(events.delay - self.shortest, 0))
