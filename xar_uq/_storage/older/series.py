"""Identify series by the exact text of their labels, as models of older file formats do.

A *series* is one run of errors through time, such as a station's. A model knows each by a hash of
its labels' text. A new fit allows for other spellings of a label. An older model's hashes were made
without that allowance, so they must still be made so.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from xar_uq._samples.labels.series import Series
from xar_uq._values.categories import as_text


class ExactSeries(Series):
    """Tells series apart by their labels as stored, with no allowance for spelling."""

    def keys(self, name: Hashable, labels: Sequence[object]) -> list[str]:
        """The text to hash for each label of the variable ``name``."""
        return [_label_text(label) for label in labels]


def _label_text(label: object) -> str:
    """Write a label as text that is equal for 7, 7.0 and "7", and for either float precision."""
    if isinstance(label, tuple):
        return "\0".join(map(_label_text, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        microseconds = label.astype(f"{label.dtype.kind}8[us]").view(np.int64)
        return str(microseconds)
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else str(np.float32(label))
    return as_text(label)
