"""The whole dependence: a field for the errors, and one for what each missing input leaves open."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, concatenate_rows
from xar_uq._base.fields import Saved
from xar_uq._dependence.field import GaussianField
from xar_uq._dependence.scores import NormalScores, gap_scores, scores_of
from xar_uq._maths.hashing import hash_rows
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import LinkChain
from xar_uq._stages.contract.recipe import Recipe

_SCORED_ROWS, _FEWEST_SCORED = 4_000_000, 256  # in all, to bound the memory; and for any group
_MOST_GAPS, _LEAST_GAP = 4, 0.02  # inputs with a field; the share of σ² from which one matters


class GroupScores(NamedTuple):
    """Of one group's forecasts, and of its static ones if recent errors move the centre."""

    issued: NormalScores
    static: NormalScores | None
    gaps: dict[int, NormalScores]  # by the input's place


class MissingInputField(NamedTuple):
    place: Annotated[int, Saved("input", index_of="input")]
    field: Annotated[GaussianField, Saved("field")]


def series_of(series: Array, groups: Array | int) -> Array:
    """Each group's series are its own."""
    return hash_rows([series, np.asarray(groups)])


@dataclass(frozen=True, eq=False)
class Copula:
    """``issued`` joins forecasts that each know their past, and ``static`` those that do not."""

    issued: Annotated[GaussianField, Saved("issued")]
    static: Annotated[GaussianField | None, Saved("static")]
    gaps: Annotated[list[MissingInputField], Saved("missing_inputs")]  # the weightiest first

    @classmethod
    def of(cls, recipe: Recipe, parts: list[GroupScores | None]) -> Self:
        issued = _gathered([own and own.issued for own in parts])
        if issued is None:
            raise ValueError("No usable row has a time, so joint=True has nothing to learn from.")
        static = _gathered([own and own.static for own in parts])
        field_of = partial(GaussianField.of, day=recipe.day, axes=recipe.axes)
        return cls(field_of(issued), static and field_of(static), _gaps(parts, field_of))


def group_scores(recipe: Recipe, held_out: HeldOut) -> GroupScores | None:
    """One group's part of what a copula learns from, after the last stage."""
    most = max(_SCORED_ROWS // recipe.groups, _FEWEST_SCORED)
    if (static := held_out.static.unbroken(recipe, most)) is None:
        return None
    # Groups that shared these random numbers would seem to move together.
    rng = np.random.default_rng(zlib.crc32(held_out.sample.errors.astype(np.float32).tobytes()))
    scores = partial(scores_of, links=LinkChain.of([held_out.stages], recipe), rng=rng)
    gaps = gap_scores(static, recipe) if recipe.allows_missing_inputs and recipe.bias else {}
    if held_out.unfiltered is None:
        return GroupScores(scores(static), None, gaps)
    issued = scores(held_out.subset(np.arange(held_out.sample.errors.size)[-most:]))
    return GroupScores(issued, scores(static) if recipe.bias else None, gaps)


def _gaps(
    groups: Sequence[GroupScores | None], field_of: Callable[[NormalScores], GaussianField]
) -> list[MissingInputField]:
    found = []
    for place in sorted({place for own in groups if own for place in own.gaps}):
        scores = _gathered([own.gaps.get(place) if own else None for own in groups])
        if scores and (size := float(scores.normal.var())) > _LEAST_GAP:
            normal = (scores.normal - scores.normal.mean()) / size**0.5
            found.append((size, place, scores._replace(normal=normal.clip(-4, 4))))
    largest = sorted(found, key=lambda item: -item[0])[:_MOST_GAPS]
    return [MissingInputField(place, field_of(scores)) for _, place, scores in largest]


def _gathered(groups: list[NormalScores | None]) -> NormalScores | None:
    """All groups' rows, by series and then by time."""
    parts = [s._replace(series=series_of(s.series, group)) for group, s in enumerate(groups) if s]
    if not parts:
        return None
    return concatenate_rows(parts).in_order()
