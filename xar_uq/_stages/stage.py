"""What every stage is given, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from xar_uq._backends.checked import CheckedBackend
from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._base.arrays import Array
from xar_uq._maths.distribution import Parameters
from xar_uq._maths.table import InputTable
from xar_uq._stages.recipe import Recipe
from xar_uq._stages.sample import Sample


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What the stages so far predict for each training row, from folds that left it out."""

    sample: Sample
    parameters: Parameters
    stages: tuple["Stage", ...] = ()
    tied: Array | None = None  # marks the rows whose error is a tie
    untied: Sample | None = None  # the other rows, if the centre and σ are to describe them alone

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

    def after(self, stage: "Stage", **parameters: Array) -> Self:
        """The same with one more stage, and the parameters that it has changed."""
        changed = self.parameters._replace(**parameters)
        return replace(self, parameters=changed, stages=(*self.stages, stage))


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

    def to_record(self) -> Any:
        """The saved form: dicts, lists, arrays and JSON values."""
        return dict(vars(self))

    @classmethod
    def from_record(cls, record: Any) -> Self:
        """Undo `to_record`. Any exception marks the file as inconsistent."""
        return cls(**record)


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
