"""Turn a categorical variable's stored values into text labels, and labels into integer codes.

In fitting, `Labeller` reads the labels, whose distinct values become the model's categories. At
prediction, `CategoryReader` gives each label its index among those categories.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.conventions import FILL_ATTRIBUTES
from xar_uq._values.identity import indices_among, report_unknown
from xar_uq._values.unwrapping import CATEGORICAL


def as_text(value: object) -> str:
    """Return a label as a string. Bytes are decoded."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Labeller:
    """Reads one variable's values as text labels. The empty label means "missing".

    Attributes
    ----------
    name : str
        The variable's name, for messages.
    fills : frozenset of str
        The fill values that its attributes declare, as text.
    categorical : bool
        Whether it was a pandas or Arrow categorical, in which case even fractions are labels.
    """

    name: str
    fills: frozenset[str]
    categorical: bool = False

    @classmethod
    def of(cls, name: str, variable: xr.Variable) -> Self:
        """Make the labeller that a variable's attributes and encoding call for."""
        stated = (variable.attrs[key] for key in FILL_ATTRIBUTES if key in variable.attrs)
        fills = frozenset(as_text(fill) for values in stated for fill in np.ravel(values))
        return cls(name, fills, CATEGORICAL in variable.encoding)

    def __call__(self, stored: Array) -> tuple[Array, list[str]]:
        """Factorise stored values of any shape.

        Returns
        -------
        codes : integers, in the shape of ``stored``
            Indices into ``labels``. NaN and None get −1, which selects the last label.
        labels : list of str
            The distinct values as text, with "" for a fill value, and one more "" at the end.
        """
        codes, distinct = pd.factorize(stored.ravel().astype(object))
        may_be_numbers = stored.dtype == object and not self.categorical
        if may_be_numbers and any(isinstance(value, float) and value % 1 for value in distinct):
            raise ValueError(
                f"{self.name!r} is read as categories but holds numbers such as "
                f"{quoted_list(distinct, 3)}. Convert it with .astype(float), or with .astype(str) "
                "if they are labels."
            )
        labels = ["" if label in self.fills else label for label in map(as_text, distinct)]
        return codes.reshape(stored.shape), [*labels, ""]


@dataclass(frozen=True)
class CategoryReader:
    """Turns a variable's labels into their indices among the categories seen in fitting.

    Attributes
    ----------
    labeller : Labeller
        Reads the stored values as text.
    categories : tuple of str
        The labels seen in fitting.
    checks_while_reading : bool
        Whether each call reports unseen labels. That is for lazy data, on which `check` cannot be
        called beforehand.
    holds_stations : bool
        Whether the labels name stations. A new station is then missing, with a warning, where any
        other new label is an error.
    """

    labeller: Labeller
    categories: tuple[str, ...]
    checks_while_reading: bool = False
    holds_stations: bool = False

    def __call__(self, stored: Array) -> tuple[Array, Array | None]:
        """Encode stored values of any shape.

        Returns
        -------
        values : float32, in the shape of ``stored``
            Each label's index in ``categories``, or −1 if it is missing or unseen.
        missing : bool, in the shape of ``stored``, or None
            Where the index is −1. None if it is so nowhere.
        """
        codes, labels = self.labeller(stored)
        indices = indices_among(self.categories, labels)
        if self.checks_while_reading:
            # This chunk may hold only new labels while another holds fitted ones.
            self._report_unseen(labels, indices, has_seen_labels=True)
        values = np.asarray(indices.astype(np.float32)[codes])
        missing = np.asarray(values < 0)
        return values, missing if missing.any() else None

    def check(self, stored: Array) -> None:
        """Raise or warn if a variable's stored values (all, in any shape) hold an unseen label."""
        _, labels = self.labeller(stored)
        indices = indices_among(self.categories, labels)
        self._report_unseen(labels, indices, has_seen_labels=bool((indices >= 0).any()))

    def _report_unseen(self, labels: list[str], indices: Array, *, has_seen_labels: bool) -> None:
        """Raise or warn of the labels whose ``indices``, (label,), among the categories are −1."""
        unseen = [
            label for label, index in zip(labels, indices, strict=True) if index < 0 and label
        ]
        if unseen:
            name = self.labeller.name
            problem = (
                f"Input {name!r} has the category {quoted_list(unseen)}, "
                "which was not seen in fitting"
            )
            is_new_station = has_seen_labels and self.holds_stations
            report_unknown(problem, self.categories, is_new_station=is_new_station)


# Either turns stored values into numbers, and a mask of the missing ones.
Reader = Cleaner | CategoryReader


def with_nan(reader: Reader, stored: Array) -> Array:
    """Read stored values (any shape) as numbers or category codes, with NaN for missing ones."""
    values, missing = reader(stored)
    return values if missing is None else np.where(missing, np.nan, values)
