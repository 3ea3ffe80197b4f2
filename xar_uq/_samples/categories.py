"""Turn a categorical variable's stored values into labels, and labels into codes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._samples.cleaning import FILL_ATTRIBUTES, Cleaner

_AS_BOOLEANS = {"0.0": "False", "1.0": "True"}  # what ds.where makes of them


def as_text(value: object) -> str:
    """A label as a string, whether it was stored as bytes or as anything else."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Labeller:
    """Reads one variable as text. The empty label means missing."""

    name: str
    fills: frozenset[str]

    @classmethod
    def of(cls, name: str, variable: xr.Variable) -> Self:
        stated = (variable.attrs[key] for key in FILL_ATTRIBUTES if key in variable.attrs)
        return cls(name, frozenset(as_text(fill) for fills in stated for fill in np.ravel(fills)))

    def __call__(self, stored: Array) -> tuple[Array, list[str]]:
        """Codes into a list of labels, whose last is the empty one."""
        codes, distinct = pd.factorize(stored.ravel().astype(object))
        if stored.dtype == object and any(isinstance(v, float) and v % 1 for v in distinct):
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
        places = {
            key: places[word] for key, word in _AS_BOOLEANS.items() if word in places
        } | places
        if unseen := [label for label in labels if label not in places]:
            raise ValueError(
                f"Input {self.labeller.name!r} has the category {listing(unseen)}, which was not "
                f"seen in fitting. Known: {listing(self.categories)}. Drop those rows, or refit "
                "with them."
            )
        values = np.asarray(np.array([places[label] for label in labels], np.float32)[codes])
        return values, np.asarray(values < 0) if (values < 0).any() else None


Reader = Cleaner | CategoryReader
