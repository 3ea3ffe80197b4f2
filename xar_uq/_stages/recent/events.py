"""Rows as the memory of recent errors sees them, and how it knows one that it has met."""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.hashing import combined

LEVELS_OF_DETAIL = 3


class Events(NamedTuple):
    """Rows along the last axis. The error is NaN in a row that is only to be forecast."""

    time: Array
    series: Array  # a hash of its labels
    delay: Array
    error: Array
    centre: Array  # this and the next two are the static model's
    sigma: Array  # as if no input were missing
    gap_variance: Array  # what missing inputs add to σ², as a multiple of it
    inputs: Array  # a row per watched input, scaled
    identity: Array
    innovation: Array  # z less its predicted shift
    score: Array  # the same over its predicted scale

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
    return combined(parts)


def least_detail(events: Events) -> int:
    """The detail that tells these rows apart. With less, a revised value is still the same row."""
    enough = (
        detail
        for detail in range(LEVELS_OF_DETAIL - 1)
        if np.unique(keys_of(events, detail)).size == events.time.size
    )
    return next(enough, LEVELS_OF_DETAIL - 1)


def identified(events: Events, detail: int) -> Events:
    """Give each row an identity. Rows that share a key are numbered in their order."""
    keys = keys_of(events, detail)
    order = keys.argsort(kind="stable")
    occurrence = np.empty(keys.size)
    occurrence[order] = np.arange(keys.size) - keys[order].searchsorted(keys[order])
    return events._replace(identity=combined([keys, occurrence]))
