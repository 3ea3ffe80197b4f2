"""The base classes of the model's stages, and the model that steps and wrappers make together.

A stage learns one part of the errors' distribution. There are four kinds:

- A `Step` improves each row's parameters (its centre, its σ and so on) from the row's inputs.
- A `Wrapper` surrounds the stages before it, and may evaluate them at other inputs, such as
  imputed ones.
- A `Filter` goes through time, and adjusts the parameters by the errors observed so far.
- A `Link`, which is defined in `links`, turns one distribution into a better one.

A forecast is built forward through them::

    parameters = static_model(stages, recipe).predict(inputs, wanted)    # steps and wrappers
    memory, parameters = stage.filter(recipe, memory, rows)              # filters
    distribution = link(distribution, points)                            # links

A stage is a frozen dataclass, and an instance is what that stage has learned for one group of rows.
The fields that are annotated with `Saved` go into a model's file. A `Recipe` holds the fit's
options, which all groups share.

A *group* is a part of the data, such as one lead, that has a model of its own.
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

Wanted = Collection[str]  # the names of the fields of `Parameters` that a caller needs


class Stage(ABC):
    """What all kinds of stage share: how one is learned, printed and named in a file.

    Attributes
    ----------
    key : str
        The stage's name in a saved file.
    is_essential : bool
        Whether a file that lacks the stage is refused, if the file's options ask for the stage.
    """

    key: ClassVar[str]
    is_essential: ClassVar[bool] = False

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        """Whether a fit with these options learns this stage."""
        return True

    @classmethod
    def learn(cls, recipe: Recipe, held_out: "HeldOut") -> "HeldOut":
        """Fit the stage to one group's rows, given the earlier stages' cross-validated forecasts.

        Return ``held_out.after(stage)``, or ``held_out`` itself if the group needs no such stage.
        """
        raise NotImplementedError(f"The stage {cls.key!r} has neither learn nor learn_each.")

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence["HeldOut"]) -> list["HeldOut"]:
        """Fit the stage to every group.

        Override this instead of `learn` to fit many small groups in one vectorised computation.
        """
        return [cls.learn(recipe, held_out) for held_out in groups]

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give lines for the printed model, by title, from the stage of each group that has one."""
        return {}


class Step(Stage):
    """A stage that improves each row's parameters from that row's inputs alone.

    Attributes
    ----------
    reads, writes : tuple of str
        The fields of `Parameters` that the step uses, and the fields that it changes. A prediction
        skips any step whose results are not needed.
    """

    reads: ClassVar[tuple[str, ...]] = ()
    writes: ClassVar[tuple[str, ...]]

    @abstractmethod
    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        """Update the parameters so far. Each parameter is (row,), or a number for all the rows."""


class Wrapper(Stage):
    """A stage that surrounds the stages before it, and may evaluate them at other inputs."""

    @abstractmethod
    def around(self, inner: "StaticModel", inputs: InputTable, wanted: Wanted) -> Parameters:
        """Predict the ``wanted`` parameters of each row, by calling the model ``inner``."""

    def completed(self, inputs: InputTable) -> InputTable:
        """Fill in any missing inputs, if this wrapper can, for the stages that need them all."""
        return inputs


class TimedRows(NamedTuple):
    """One group's rows in a pass through time, with their forecast so far.

    Attributes
    ----------
    table : InputTable
        The inputs, with any missing ones filled in.
    context : RowContext
        Each row's time, delay, series and so on.
    error : (row,) or None
        Observed − forecast, or None if the pass has no errors to take in.
    parameters : Parameters
        What the stages before the filter predict.
    start : float or None
        The first time of a hindcast, counted like the rows' times; None in any other pass.
    """

    table: InputTable
    context: RowContext
    error: Array | None
    parameters: Parameters
    start: float | None


class Filter(Stage):
    """A stage that goes through time, and adjusts each row's parameters by earlier errors.

    Its ``freshness`` says how much recent error a row could draw on, from 0 to 1.
    A long record is passed in pieces. The filter's *memory* carries its state between them.
    """

    writes: ClassVar[tuple[str, ...]] = "centre", "sigma", "freshness"

    @abstractmethod
    def filter(self, recipe: Recipe, memory: Any, rows: TimedRows) -> tuple[Any, Parameters]:
        """Return the memory for the next piece, and these rows' adjusted parameters.

        ``memory`` is None for the first piece of a pass.
        """

    @abstractmethod
    def updated(self, memory: Any) -> Self:
        """Return a copy of the stage that starts from the memory at the end of a whole pass."""


@dataclass(frozen=True, eq=False)
class StaticModel:
    """The forecast of each row from its inputs alone, without any recent errors.

    Attributes
    ----------
    recipe : Recipe
        The fit's options.
    steps : tuple of Step
        The steps that come after the wrapper, or all the steps if there is no wrapper.
    wrapper : Wrapper or None
        The outermost wrapper.
    inner : StaticModel or None
        The model that the wrapper surrounds.
    """

    recipe: Recipe
    steps: tuple[Step, ...] = ()
    wrapper: Wrapper | None = None
    inner: "StaticModel | None" = None

    def predict(self, inputs: InputTable, wanted: Wanted = Parameters._fields) -> Parameters:
        """Predict each row's parameters, running only the steps on which the ``wanted`` ones rest.

        The other fields of the result are meaningless.
        """
        needed_steps: list[Step] = []
        needed_fields = set(wanted)
        for step in reversed(self.steps):
            if needed_fields.intersection(step.writes):
                needed_steps.insert(0, step)
                needed_fields.update(step.reads)

        parameters = Parameters()
        if self.wrapper and self.inner:
            parameters = self.wrapper.around(self.inner, inputs, needed_fields)
        for step in needed_steps:
            parameters = step.apply(self.recipe, inputs, parameters)
        return parameters

    def completed(self, inputs: InputTable) -> InputTable:
        """Fill in any missing inputs, if one of the wrappers can."""
        if self.wrapper and self.inner:
            return self.inner.completed(self.wrapper.completed(inputs))
        return inputs


def static_model(stages: Sequence[Stage], recipe: Recipe) -> StaticModel:
    """Join the steps and wrappers among a group's stages, and ignore the other kinds.

    Pass ``stages[:n]`` for the model as it stands after the first n stages.
    """
    model = StaticModel(recipe)
    for stage in stages:
        if isinstance(stage, Wrapper):
            model = StaticModel(recipe, wrapper=stage, inner=model)
        elif isinstance(stage, Step):
            model = replace(model, steps=(*model.steps, stage))
    return model


StageT = TypeVar("StageT", bound=Stage)


def find_stage(stages: Sequence[Stage], kind: type[StageT]) -> StageT | None:
    """Return the first of the stages that is an instance of ``kind``, or None."""
    return next((stage for stage in stages if isinstance(stage, kind)), None)
