"""Turn a categorical variable's stored values into labels, and labels into codes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.conventions import FILL_ATTRIBUTES
from xar_uq._values.identity import positions_among, report_unknown
from xar_uq._values.unwrapping import CATEGORICAL


def as_text(value: object) -> str:
    """A label as a string, whether it was stored as bytes or as anything else."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Labeller:
    """Reads one variable as text. The empty label means missing."""

    name: str
    fills: frozenset[str]
    categorical: bool = False  # declared so, which makes labels of any numbers

    @classmethod
    def of(cls, name: str, variable: xr.Variable) -> Self:
        stated = (variable.attrs[key] for key in FILL_ATTRIBUTES if key in variable.attrs)
        fills = frozenset(as_text(fill) for values in stated for fill in np.ravel(values))
        return cls(name, fills, CATEGORICAL in variable.encoding)

    def __call__(self, stored: Array) -> tuple[Array, list[str]]:
        """Codes into a list of labels, whose last is the empty one."""
        codes, distinct = pd.factorize(stored.ravel().astype(object))
        if (
            stored.dtype == object
            and not self.categorical
            and any(isinstance(v, float) and v % 1 for v in distinct)
        ):
            raise ValueError(
                f"{self.name!r} is read as categories but holds numbers such as "
                f"{listing(distinct, 3)}. Convert it with .astype(float), or with .astype(str) "
                "if they are labels."
            )
        labels = ["" if label in self.fills else label for label in map(as_text, distinct)]
        return codes.reshape(stored.shape), [*labels, ""]


@dataclass(frozen=True)
class CategoryReader:
    """Turns labels into their places among the categories seen in fitting. Others are missing."""

    labeller: Labeller
    categories: tuple[str, ...]
    aloud: bool = False  # for lazy data, which cannot be checked beforehand
    holds_places: bool = False  # of which a new one is missing, and no error

    def __call__(self, stored: Array) -> tuple[Array, Array | None]:
        codes, labels = self.labeller(stored)
        places = positions_among(self.categories, labels)
        if self.aloud:
            self._report(labels, places, some=True)
        values = np.asarray(places.astype(np.float32)[codes])
        return values, np.asarray(values < 0) if (values < 0).any() else None

    def check(self, stored: Array) -> None:
        """Name the unknown labels among all of a variable's."""
        labels = self.labeller(stored)[1]
        places = positions_among(self.categories, labels)
        self._report(labels, places, some=bool((places >= 0).any()))

    def _report(self, labels: list[str], places: Array, *, some: bool) -> None:
        if unseen := [label for label, p in zip(labels, places, strict=True) if p < 0 and label]:
            name = self.labeller.name
            problem = (
                f"Input {name!r} has the category {listing(unseen)}, which was not seen in fitting"
            )
            report_unknown(problem, self.categories, is_new_place=some and self.holds_places)


Reader = Cleaner | CategoryReader


def with_nan(reader: Reader, stored: Array) -> Array:
    """The numbers or codes, with NaN for the missing ones."""
    values, missing = reader(stored)
    return values if missing is None else np.where(missing, np.nan, values)
