"""What every stage is given, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from xar_uq._backends.checked import CheckedBackend
from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.threads import thread_map
from xar_uq._maths.distributions.family import Family
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import Observations, Sample, latent_errors, on_rows

UNBROKEN_ROWS = 150_000
Mapper = Callable[[Callable[[int], Any], Sequence[int]], list[Any]]
Predict = Callable[[str, InputTable], Array | float]  # takes a field of `Parameters`


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What the stages so far predict for each training row, from folds that left it out."""

    given: Observations  # all of the group's rows
    sample: Sample  # those that the stages have reached
    parameters: Parameters
    stages: tuple["Stage", ...] = ()
    ties: Array | None = None  # errors that repeat exactly
    untied: Sample | None = None  # the other rows, if the centre and σ are to describe them alone
    static: "HeldOut | None" = None  # as it was before recent errors were used
    in_parallel: Mapper = thread_map

    @cached_property
    def tied(self) -> Array | None:
        if self.ties is None:
            return None
        return np.isin(self.sample.errors, self.ties) & (self.sample.sides == 0)

    @property
    def latent_errors(self) -> Array:
        """For the stages that cannot weigh censored errors themselves."""
        sample, known = self.sample, self.parameters
        return latent_errors(sample.errors, sample.sides, sample.context, known.centre, known.sigma)

    @property
    def continuous(self) -> Sample:
        """The rows from which the centre and σ are learned."""
        return self.untied or self.sample

    @property
    def residuals(self) -> Array:
        return self.sample.errors - self.parameters.centre

    def on_continuous(self, values: Array) -> Array:
        return values if self.untied is None or self.tied is None else values[~self.tied]

    def on_all(self, values: Array, predict: Callable[[InputTable], Array]) -> Array:
        """Complete the continuous rows' values with predictions for the rest."""
        if self.untied is None or self.tied is None:
            return values
        whole = np.empty(self.tied.size)
        whole[~self.tied] = values
        whole[self.tied] = predict(self.sample.table.subset(np.flatnonzero(self.tied)))
        return whole

    def most_relevant(self, count: int) -> list[int]:
        """All the inputs; or, of many, the angles and those that go most with the centre or σ."""
        table = self.sample.table
        if len(table.inputs) <= count:
            return list(range(len(table.inputs)))
        some = slice(None, None, 1 + len(table) // 10_000)
        curves = np.broadcast_arrays(self.parameters.centre, np.log(self.parameters.sigma))
        centred = np.array([curve[some] - curve[some].mean() for curve in curves])
        centred /= centred.std(axis=1, keepdims=True) + 1e-12
        table = table.subset(some)
        relevance = [
            np.abs(centred @ table.scaled(place)).max() if item.kind == "number" else np.inf
            for place, item in enumerate(table.inputs)
        ]
        return sorted(np.argsort(np.negative(relevance), kind="stable")[:count].tolist())

    def after(self, stage: "Stage", **parameters: Array) -> Self:
        """The same with one more stage, and the parameters that it has changed."""
        changed = self.parameters._replace(**parameters)
        return replace(self, parameters=changed, stages=(*self.stages, stage))

    def subset(self, rows: Array) -> Self:
        parameters = on_rows(self.parameters, rows)
        return replace(self, sample=self.sample.subset(rows), parameters=parameters, untied=None)

    def on_rows(
        self, recipe: Recipe, given: Observations, known: tuple[Array, Parameters] | None = None
    ) -> Self:
        """Move to other rows, and predict them, apart from a mask whose values are ``known``."""
        table = replace(self.sample.table, columns=given.columns, rows=given.rows)
        done, theirs = known or (np.zeros(len(table), bool), Parameters())
        columns = np.empty((len(Parameters._fields), len(table)))
        for column, name, values in zip(columns, Parameters._fields, theirs, strict=True):
            column[done] = values
            column[~done] = predict(self.stages, recipe, name, table.subset(np.flatnonzero(~done)))
        sample = replace(
            self.sample,
            table=completed(self.stages, table),
            errors=given.errors,
            weights=given.weights / given.weights.sum(),
            times=given.times,
            context=given.context,
        )
        return replace(self, sample=sample, parameters=Parameters(*columns), untied=None)

    def unbroken(self, recipe: Recipe, most: int = UNBROKEN_ROWS) -> Self | None:
        """The latest run of rows that have a time, with none left out by sampling."""
        whole = self.on_rows(recipe, self.given.latest) if self.given.latest else self
        context = whole.sample.context
        rows = np.flatnonzero(np.isfinite(context.clock + context.delay))[-most:]
        return whole.subset(rows) if rows.size else None


class Stage(ABC):
    """One step of a group's fit. An instance is what that step learned."""

    key: ClassVar[str]  # its name in a saved group
    gives: ClassVar[str | None] = None  # the field of `Parameters` that `predict` returns

    @classmethod
    @abstractmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Return ``held_out.after(stage, ...)``, or ``held_out`` if there is nothing to learn."""

    def predict(self, recipe: Recipe, table: InputTable) -> Array | float:
        raise TypeError(f"The stage {self.key!r} gives no parameter of the distribution.")

    def around(self, recipe: Recipe, predict: Predict) -> Predict:
        """Change how all the stages together predict."""
        return predict

    @classmethod
    def shaping(cls, family: Family, groups: list[Any]) -> Family:
        """Add to the kind of distribution, given this stage or None for each group."""
        return family

    def completed(self, table: InputTable) -> InputTable:
        """Fill any gaps in the inputs."""
        return table

    def to_record(self) -> Any:
        """The saved form: dicts, lists, arrays and JSON values."""
        return dict(vars(self))

    @classmethod
    def from_record(cls, record: Any) -> Self:
        """Undo `to_record`. Any exception marks the file as inconsistent."""
        return cls(**record)


S = TypeVar("S", bound=Stage)


def find(stages: Sequence[Stage], kind: type[S]) -> S | None:
    return next((stage for stage in stages if isinstance(stage, kind)), None)


def predict(stages: Sequence[Stage], recipe: Recipe, name: str, table: InputTable) -> Array | float:
    """One field of `Parameters` for each row, without recent errors."""

    def directly(name: str, table: InputTable) -> Array | float:
        stage = next((stage for stage in stages if name == stage.gives), None)
        return stage.predict(recipe, table) if stage else getattr(Parameters(), name)

    function: Predict = directly
    for stage in stages:
        function = stage.around(recipe, function)
    return function(name, table)


def family_of(groups: Sequence[Sequence[Stage]], recipe: Recipe) -> Family:
    """The distributions of several groups, given each one's stages."""
    family = Family(bounds=recipe.bounds, levels=recipe.levels)
    for kind in dict.fromkeys(type(stage) for stages in groups for stage in stages):
        family = kind.shaping(family, [find(stages, kind) for stages in groups])
    return family


def completed(stages: Sequence[Stage], table: InputTable) -> InputTable:
    for stage in stages:
        table = stage.completed(table)
    return table


class Curve(NamedTuple):
    """A backend's output, held within limits and put back into the errors' units."""

    state: State
    low: float
    high: float
    gain: float
    offset: float

    def at(self, backend: CheckedBackend, table: InputTable) -> Array:
        output = backend.predict(self.state, Features(table)).clip(self.low, self.high)
        return output * self.gain + self.offset


@dataclass(frozen=True, eq=False)
class CurveStage(Stage):
    """A stage that is one curve."""

    curve: Curve

    def to_record(self) -> Any:
        return self.curve._asdict()

    @classmethod
    def from_record(cls, record: Any) -> Self:
        return cls(Curve(**record))
