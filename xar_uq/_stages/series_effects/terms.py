"""Choose the terms, or features of the inputs, on which each series may have slopes of its own.

A series is a station, at one lead if there are several. A number gives one term, an angle two, and
a category one for each of its values. Only a term that varies within a series can have a slope
there. One that is fixed for each series, such as a station's height, can explain its intercept.
"""

from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.extremes import usual_range
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.series_effects.series_rows import SeriesRows

REACH = 1.5  # a slope is followed to so many times the greatest anomaly in training

_MOST_SLOPES = 12  # for a series
_MOST_CATEGORIES = 6  # an input with more gives no terms
_LEAST_VARYING = 0.02  # of a term's spread between series; with less within them, it is fixed
_ROUNDING = 1e-4  # a smaller difference in a scaled term is none
_MOST_GRAM_VALUES = 6_000_000  # series × terms² in the normal equations, which bounds the memory


class Term(NamedTuple):
    """One feature of one input.

    Attributes
    ----------
    column
        The index of the input.
    feature
        0 for a number; 0 for an angle's cosine and 1 for its sine; or the code of a category.
    """

    column: Annotated[int, Saved("input", index_of="input")]
    feature: Annotated[int, Saved("feature")]

    def values(self, table: InputTable) -> Array:
        """Return the term's scaled (row,) values, with NaN where the input is missing."""
        kind = table.inputs[self.column].kind
        if kind == "category":
            codes = table.raw(self.column)
            return np.where(np.isnan(codes), np.nan, codes == self.feature).astype(np.float32)
        values = table.scaled(self.column)
        if kind == "periodic":
            values = np.cos(values) if self.feature == 0 else np.sin(values)
        return values.astype(np.float32)

    def limits(self, sample: Sample) -> tuple[float, float]:
        """Return how far a line is followed, in the input's units: one range beyond each edge."""
        if sample.table.inputs[self.column].kind != "number":
            return -1.0, 1.0
        low, high = usual_range(sample.sorted_inputs[self.column])
        return 2 * low - high, 2 * high - low


def all_terms(table: InputTable) -> list[Term]:
    """Return the terms of every input, except those of a category with many values."""
    return [
        Term(column, feature)
        for column, described in enumerate(table.inputs)
        if described.width <= _MOST_CATEGORIES
        for feature in range(described.width)
    ]


def split_terms(rows: SeriesRows) -> tuple[list[Term], list[Array]]:
    """Return the terms that vary within a series, and the (series,) values of each fixed term.

    A term that is the same in all rows is in neither list.
    """
    varying = []
    fixed = []
    for term in all_terms(rows.sample.table):
        anomalies, means = rows.anomalies_and_means(term.values(rows.sample.table))
        if np.abs(anomalies).max() > _ROUNDING and anomalies.std() > _LEAST_VARYING * means.std():
            varying.append(term)
        elif np.ptp(means) > _ROUNDING:
            fixed.append(means)
    return varying, fixed


def most_promising(
    rows: SeriesRows, terms: list[Term], residuals: Array, importance: Array
) -> list[Term]:
    """Return all the terms; or, if they are too many, those on whose slopes the folds agree most.

    Parameters
    ----------
    rows
        With their inputs, series and folds.
    terms
        Those that vary within a series.
    residuals : (row,)
        About each series' mean, and multiplied by the row's weight in the regression.
    importance : (series,)
        The weight of each series.
    """
    fitting_in_memory = int((_MOST_GRAM_VALUES / rows.keys.size) ** 0.5) - 1
    most = max(0, min(_MOST_SLOPES, fitting_in_memory))
    if len(terms) <= most:
        return terms

    def agreement(term: Term) -> float:
        """Sum the products of different folds' covariances, to which noise adds nothing."""
        anomalies = rows.anomalies(term.values(rows.sample.table))
        covariances = rows.sums_by_fold(anomalies * residuals)
        between_folds = covariances.sum(axis=0) ** 2 - (covariances**2).sum(axis=0)
        squares = rows.totals(rows.weights_in_series * anomalies**2)
        return float(between_folds / (squares + squares.mean()) @ importance)

    best_first = sorted(terms, key=agreement, reverse=True)
    return sorted(best_first[:most])
