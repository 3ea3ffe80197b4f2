"""Learn the Gaussian copula that joins a model's forecasts at many points into scenarios.

This comes after all the stages, if the user asks for ``joint``, and changes no point's forecast.
The held-out errors are turned into *normal scores*, Φ⁻¹ of the forecast's CDF at the observation.
Those are modelled as a Gaussian field over time and series, as by Pinson et al. (2009). A scenario
is a draw from the field, taken back through each point's distribution.

A series is a station, at one lead if there are several. A *group* is a part of the data with its
own model, and one copula spans all the groups. The part of an error that is owed to a missing input
has that input's autocorrelation, so the few inputs that matter most each have a field of their own.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, concatenate_rows
from xar_uq._base.fields import Saved
from xar_uq._dependence.field import GaussianField
from xar_uq._dependence.scores import (
    LARGEST_SCORE,
    NormalScores,
    missing_input_scores,
    normal_scores,
)
from xar_uq._maths.hashing import hash_rows
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import LinkChain
from xar_uq._stages.contract.recipe import Recipe

_MOST_ROWS = 4_000_000  # over all the groups, to bound the memory
_ROWS_FOR_ANY_GROUP = 256  # however many groups there are
_MOST_MISSING_INPUT_FIELDS = 4
_LEAST_MISSING_VARIANCE = 0.02  # of σ²; an input whose absence leaves less open gets no field


class GroupScores(NamedTuple):
    """What the copula learns from one group.

    Attributes
    ----------
    issued
        The normal scores of the finished forecasts, with any correction by recent errors.
    static
        Those of the forecasts from the inputs alone, if recent errors move the centre.
    missing_inputs
        By an input's column, the change of the centre when that input is hidden, in σ. These
        are not yet standardised.
    """

    issued: NormalScores
    static: NormalScores | None
    missing_inputs: dict[int, NormalScores]


class MissingInputField(NamedTuple):
    """The dependence of the part of the errors that one missing input causes."""

    column: Annotated[int, Saved("input", index_of="input")]  # the input's column
    field: Annotated[GaussianField, Saved("field")]


def series_in_groups(series: Array, groups: Array | int) -> Array:
    """Hash (row,) series keys with their groups' indices, so that no two groups share a series."""
    return hash_rows([series, np.asarray(groups)])


@dataclass(frozen=True, eq=False)
class Copula:
    """The fields from which scenarios are drawn.

    Attributes
    ----------
    issued
        Joins forecasts that each know the errors before them, as in a hindcast. A model without
        recent errors uses this field for everything.
    static
        Joins forecasts that are all issued at one time. None unless recent errors move the centre.
    missing_input_fields
        A field for each input whose absence matters, the most important first.
    """

    issued: Annotated[GaussianField, Saved("issued")]
    static: Annotated[GaussianField | None, Saved("static")]
    missing_input_fields: Annotated[list[MissingInputField], Saved("missing_inputs")]

    @classmethod
    def of(cls, recipe: Recipe, groups: list[GroupScores | None]) -> Self:
        """Learn the fields from the scores of each group, or None for a group that has none."""
        issued = _joined([group.issued if group else None for group in groups])
        if issued is None:
            raise ValueError("No usable row has a time, so joint=True has nothing to learn from.")
        static = _joined([group.static if group else None for group in groups])
        fit_field = partial(GaussianField.of, day=recipe.day_length, axes=recipe.axes)
        return cls(
            fit_field(issued),
            fit_field(static) if static else None,
            _missing_input_fields(groups, fit_field),
        )


def group_scores(recipe: Recipe, held_out: HeldOut) -> GroupScores | None:
    """Score one fitted group's latest held-out rows, or return None if no row has a time."""
    most_rows = max(_MOST_ROWS // recipe.group_count, _ROWS_FOR_ANY_GROUP)
    static = held_out.static.latest_consecutive(recipe, most_rows)
    if static is None:
        return None
    # The seed comes from the errors, as groups that shared random numbers would seem correlated.
    rng = np.random.default_rng(zlib.crc32(held_out.sample.errors.astype(np.float32).tobytes()))
    scores_of = partial(normal_scores, links=LinkChain.of([held_out.stages], recipe), rng=rng)
    missing_inputs = {}
    if recipe.allows_missing_inputs and recipe.bias:
        missing_inputs = missing_input_scores(static, recipe)

    uses_recent_errors = held_out.unfiltered is not None
    if not uses_recent_errors:
        return GroupScores(scores_of(static), None, missing_inputs)
    latest_rows = np.arange(held_out.sample.errors.size)[-most_rows:]
    issued = scores_of(held_out.subset(latest_rows))
    return GroupScores(issued, scores_of(static) if recipe.bias else None, missing_inputs)


def _missing_input_fields(
    groups: Sequence[GroupScores | None], fit_field: Callable[[NormalScores], GaussianField]
) -> list[MissingInputField]:
    """Fit a field for each of the inputs whose absence changes the centre most."""
    by_group = [group.missing_inputs if group else {} for group in groups]
    variances = {}
    standardised = {}
    for column in sorted({column for by_column in by_group for column in by_column}):
        scores = _joined([by_column.get(column) for by_column in by_group])
        if scores is None:
            continue
        variance = float(scores.normal.var())
        if variance > _LEAST_MISSING_VARIANCE:
            normal = (scores.normal - scores.normal.mean()) / variance**0.5
            variances[column] = variance
            standardised[column] = scores._replace(
                normal=normal.clip(-LARGEST_SCORE, LARGEST_SCORE)
            )
    largest_first = sorted(variances, key=lambda column: -variances[column])
    return [
        MissingInputField(column, fit_field(standardised[column]))
        for column in largest_first[:_MOST_MISSING_INPUT_FIELDS]
    ]


def _joined(groups: list[NormalScores | None]) -> NormalScores | None:
    """Return all the groups' rows, sorted by series and then by time; or None if there are none."""
    parts = [
        scores._replace(series=series_in_groups(scores.series, group))
        for group, scores in enumerate(groups)
        if scores
    ]
    if not parts:
        return None
    return concatenate_rows(parts).in_order()
