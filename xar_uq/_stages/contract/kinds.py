"""The four kinds of stage. A forecast is built forward through them::

    parameters = static_model(stages, recipe).predict(inputs, wanted)    # steps and wrappers
    memory, parameters = stage.filter(recipe, memory, rows)              # filters
    distribution = link(distribution, points)                            # links

A stage is a frozen dataclass, and an instance is what that stage has learned. The fields that are
annotated with `Saved` go into a file.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import RowContext

if TYPE_CHECKING:
    from xar_uq._stages.contract.held_out import HeldOut

Wanted = Collection[str]  # names of fields of `Parameters`


class Stage(ABC):
    """What all kinds share: how a stage is learned, printed and named in a file."""

    key: ClassVar[str]  # its name in a file
    is_essential: ClassVar[bool] = False  # whether a file must hold it if the options want it

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        """Whether a fit with these options learns this stage."""
        return True

    @classmethod
    def learn(cls, recipe: Recipe, held_out: "HeldOut") -> "HeldOut":
        """Learn from one group, and return ``held_out.after(...)``, or ``held_out`` to decline."""
        raise NotImplementedError(f"The stage {cls.key!r} has neither learn nor learn_each.")

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence["HeldOut"]) -> list["HeldOut"]:
        """Override this in place of `learn`, to treat many small groups side by side."""
        return [cls.learn(recipe, held_out) for held_out in groups]

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Lines for the printed model, given the stage of each group that has one."""
        return {}


class Step(Stage):
    """From a row's inputs and its parameters so far to better parameters."""

    reads: ClassVar[tuple[str, ...]] = ()  # fields of `Parameters`
    writes: ClassVar[tuple[str, ...]]

    @abstractmethod
    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters: ...


class Wrapper(Stage):
    """It goes around the steps before it, and may call them at other inputs than the row's."""

    @abstractmethod
    def around(self, inner: "StaticModel", inputs: InputTable, wanted: Wanted) -> Parameters: ...

    def completed(self, inputs: InputTable) -> InputTable:
        """The inputs with any missing ones filled in, for the stages that need them all."""
        return inputs


class TimedRows(NamedTuple):
    """One group's rows in a pass through time, with their forecast so far."""

    table: InputTable  # with any missing inputs filled in
    context: RowContext
    error: Array | None  # None if the pass has no errors to take in
    parameters: Parameters
    start: float | None  # the first time of a hindcast; None in any other pass


class Filter(Stage):
    """It goes through time, and changes each row's parameters by the errors that were known."""

    writes: ClassVar[tuple[str, ...]] = "centre", "sigma", "freshness"

    @abstractmethod
    def filter(self, recipe: Recipe, memory: Any, rows: TimedRows) -> tuple[Any, Parameters]:
        """The memory for the next rows, which is None at first, and these rows' parameters."""

    @abstractmethod
    def updated(self, memory: Any) -> Self:
        """The stage that has taken in a whole pass."""


# The fourth kind, `Link`, is in `links`.


@dataclass(frozen=True, eq=False)
class StaticModel:
    """The forecast of each row from its inputs alone: a wrapped model, if any, and then steps."""

    recipe: Recipe
    steps: tuple[Step, ...] = ()
    wrapper: Wrapper | None = None
    inner: "StaticModel | None" = None

    def predict(self, inputs: InputTable, wanted: Wanted = Parameters._fields) -> Parameters:
        """Only the steps on which the ``wanted`` fields rest are run. The others mean nothing."""
        steps: list[Step] = []
        needed = set(wanted)
        for step in reversed(self.steps):
            if needed.intersection(step.writes):
                steps.insert(0, step)
                needed.update(step.reads)

        parameters = Parameters()
        if self.wrapper and self.inner:
            parameters = self.wrapper.around(self.inner, inputs, needed)
        for step in steps:
            parameters = step.apply(self.recipe, inputs, parameters)
        return parameters

    def completed(self, inputs: InputTable) -> InputTable:
        """The inputs with any missing ones filled in."""
        if self.wrapper and self.inner:
            return self.inner.completed(self.wrapper.completed(inputs))
        return inputs


def static_model(stages: Sequence[Stage], recipe: Recipe) -> StaticModel:
    """Join the steps and wrappers among some stages. ``stages[:n]`` stops after any of them."""
    model = StaticModel(recipe)
    for stage in stages:
        if isinstance(stage, Wrapper):
            model = StaticModel(recipe, wrapper=stage, inner=model)
        elif isinstance(stage, Step):
            model = replace(model, steps=(*model.steps, stage))
    return model


S = TypeVar("S", bound=Stage)


def find(stages: Sequence[Stage], kind: type[S]) -> S | None:
    return next((stage for stage in stages if isinstance(stage, kind)), None)
