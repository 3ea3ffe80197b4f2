"""The columns on which a series may have slopes of its own."""

from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.extremes import usual_range
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.series_effects.series_rows import SeriesRows

_MOST_SLOPES, _MOST_CATEGORIES = 12, 6
REACH = 1.5  # a slope is followed to so many times the greatest anomaly in training
_LEAST_VARYING = 0.02  # of a term's spread between series; with less within them, it is fixed
_GRAM_VALUES = 6_000_000  # series × terms², which bounds the memory


class Term(NamedTuple):
    place: Annotated[int, Saved("input", index_of="input")]  # among the inputs
    part: Annotated[int, Saved("feature")]  # of its feature columns

    def of(self, table: InputTable) -> Array:
        """NaN where the input is missing."""
        kind = table.inputs[self.place].kind
        if kind == "category":
            codes = table.raw(self.place)
            return np.where(np.isnan(codes), np.nan, codes == self.part).astype(np.float32)
        values = table.scaled(self.place)
        values = (np.cos, np.sin)[self.part](values) if kind == "periodic" else values
        return values.astype(np.float32)

    def limits(self, sample: Sample) -> tuple[float, float]:
        """How far a line is followed: one training range beyond each edge."""
        if sample.table.inputs[self.place].kind != "number":
            return -1.0, 1.0
        low, high = usual_range(sample.sorted_inputs[self.place])
        return 2 * low - high, 2 * high - low


def all_terms(table: InputTable) -> list[Term]:
    widths = [item.width * (item.width <= _MOST_CATEGORIES) for item in table.inputs]
    return [Term(place, part) for place, width in enumerate(widths) for part in range(width)]


def terms_of(record: SeriesRows) -> tuple[list[Term], list[Array]]:
    """Those that vary within a series, and each series' value of the others."""
    varying, fixed = [], []
    for term in all_terms(record.sample.table):
        centred, means = record.centred(term.of(record.sample.table))
        if np.abs(centred).max() > 1e-4 and centred.std() > _LEAST_VARYING * means.std():
            varying.append(term)
        elif np.ptp(means) > 1e-4:
            fixed.append(means)
    return varying, fixed


def promising(
    record: SeriesRows, terms: list[Term], residuals: Array, importance: Array
) -> list[Term]:
    """All the terms; or, of many, those on whose slopes the folds agree most."""
    room = max(0, min(_MOST_SLOPES, int((_GRAM_VALUES / record.keys.size) ** 0.5) - 1))
    if len(terms) <= room:
        return terms

    def agreement(term: Term) -> float:
        centred, _ = record.centred(term.of(record.sample.table))
        pulls, power = record.by_fold(centred * residuals), record.totals(record.worth * centred**2)
        products = pulls.sum(axis=0) ** 2 - (pulls**2).sum(axis=0)
        return float(products / (power + power.mean()) @ importance)

    return sorted(sorted(terms, key=agreement, reverse=True)[:room])
