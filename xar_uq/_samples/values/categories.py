"""Turn a categorical variable's stored values into labels, and labels into codes."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._samples.values.cleaning import Cleaner
from xar_uq._samples.values.conventions import FILL_ATTRIBUTES
from xar_uq._samples.values.unwrapping import CATEGORICAL

_BOOLEANS = {"False": "0", "True": "1"}


def as_text(value: object) -> str:
    """A label as a string, whether it was stored as bytes or as anything else."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _as_whole_number(label: str) -> str:
    """A gap turns integers and booleans into floats, which must not change the label."""
    return _BOOLEANS.get(label) or re.sub(r"^(-?\d+)\.0$", r"\1", label)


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
    """Turns labels into their places among the categories seen in fitting."""

    labeller: Labeller
    categories: tuple[str, ...]

    def __call__(self, stored: Array) -> tuple[Array, Array | None]:
        codes, labels = self.labeller(stored)
        places = {label: place for place, label in enumerate(self.categories)} | {"": -1}
        alike = {_as_whole_number(label): place for label, place in places.items()}
        places = {x: alike[key] for x in labels if (key := _as_whole_number(x)) in alike} | places
        if unseen := [label for label in labels if label not in places]:
            raise ValueError(
                f"Input {self.labeller.name!r} has the category {listing(unseen)}, which was not "
                f"seen in fitting. Known: {listing(self.categories)}. Drop those rows, or refit "
                "with them."
            )
        values = np.asarray(np.array([places[label] for label in labels], np.float32)[codes])
        return values, np.asarray(values < 0) if (values < 0).any() else None


Reader = Cleaner | CategoryReader


def with_nan(reader: Reader, stored: Array) -> Array:
    """The numbers or codes, with NaN for the missing ones."""
    values, missing = reader(stored)
    return values if missing is None else np.where(missing, np.nan, values)
