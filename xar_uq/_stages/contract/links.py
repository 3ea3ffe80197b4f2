"""The fourth kind of stage, the link, and the chain of them that makes a point's distribution."""

import graphlib
import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.directions import Circle, Circular
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.latent import LocationScale, Parameters
from xar_uq._maths.distributions.shapes import Gaussian
from xar_uq._maths.distributions.transforms import Transform, Transformed
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Stage, find
from xar_uq._stages.contract.recipe import Recipe


class LinkPoints(NamedTuple):
    """What a link knows of each point. The arrays broadcast together, on the model's scale."""

    groups: Array
    forecast: Array | float  # the deterministic one
    origin: Array | float  # what is taken off the values: 0, or the forecast if they are errors
    parameters: Parameters

    @property
    def centre(self) -> Array | float:
        """The deterministic forecast plus the learned centre."""
        return self.forecast + self.parameters.centre


LinkFunction = Callable[[Any, LinkPoints], Distribution]  # takes the distribution so far


class Link(Stage):
    """From a distribution and its parameters to a better distribution."""

    needs_forecast: ClassVar[bool] = False  # whether it depends on the value, and not the error

    @classmethod
    @abstractmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """One picklable function for the points of all groups, given each one's stage or None."""


class FixedLink(Link):
    """A link that follows from the target, and so learns nothing."""

    is_essential = True
    needs_forecast = True

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        return held_out.after(cls())


@dataclass(frozen=True, eq=False)
class LinkChain:
    """The links of a model in order, and then the way back from its scale."""

    functions: tuple[LinkFunction, ...] = ()
    kinds: tuple[type[Link], ...] = ()
    transform: Transform | None = None
    turn: Circle | None = None

    @classmethod
    def of(cls, groups: Sequence[Sequence[Stage]], recipe: Recipe) -> Self:
        """From the stages of each group."""
        kinds = _in_order(groups)
        functions = (
            kind.function(recipe, [find(stages, kind) for stages in groups]) for kind in kinds
        )
        return cls(tuple(functions), kinds, recipe.transform)

    @property
    def needs_forecast(self) -> bool:
        """Whether even the error's distribution depends on the deterministic forecast."""
        return bool(self.transform) or any(kind.needs_forecast for kind in self.kinds)

    def without_forecast(self) -> Self:
        """Only the links that hold wherever the forecast lies, and no transform."""
        are_kept = [not kind.needs_forecast for kind in self.kinds]
        functions = tuple(itertools.compress(self.functions, are_kept))
        return type(self)(functions, tuple(itertools.compress(self.kinds, are_kept)))

    def at(self, groups: Array, forecast: Array | float, parameters: Parameters) -> Distribution:
        """The distribution of a deterministic forecast plus its error, in the user's units."""
        points = LinkPoints(groups, forecast, 0.0, parameters)
        distribution = self._linked(forecast + parameters.centre, points)
        if self.transform:
            return Transformed(distribution, self.transform)
        return Circular(distribution, self.turn, points.centre) if self.turn else distribution

    def of_errors(
        self, groups: Array, forecast: Array | float, parameters: Parameters
    ) -> Distribution:
        """The distribution of the error alone, on the model's scale."""
        return self._linked(parameters.centre, LinkPoints(groups, forecast, forecast, parameters))

    def _linked(self, mu: Array | float, points: LinkPoints) -> Distribution:
        distribution: Distribution = LocationScale(Gaussian(), [], mu, points.parameters.sigma)
        for link in self.functions:
            distribution = link(distribution, points)
        return distribution


def held_out_distribution(recipe: Recipe, held_out: HeldOut) -> Distribution:
    """That of each row's error, after the links so far."""
    links = LinkChain.of([held_out.stages], recipe)
    return links.of_errors(np.array(0), held_out.sample.context.forecast, held_out.parameters)


def _in_order(groups: Sequence[Sequence[Stage]]) -> tuple[type[Link], ...]:
    """The kinds of link that any group has, in an order to which every group keeps."""
    orders = dict.fromkeys(
        tuple(type(stage) for stage in stages if isinstance(stage, Link)) for stages in groups
    )
    sorter: graphlib.TopologicalSorter[type[Link]] = graphlib.TopologicalSorter()
    for order in orders:
        for kind in order:
            sorter.add(kind)
        for earlier, later in itertools.pairwise(order):
            sorter.add(later, earlier)
    return tuple(sorter.static_order())
