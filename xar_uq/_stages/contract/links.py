"""Links, the stages that turn each point's centre and σ into its forecast distribution.

A forecast starts as the Gaussian with the predicted centre and σ. Each link takes the distribution
so far and returns a better one: with a learned shape, censored at a bound, rounded to steps, and so
on. A `LinkChain` applies a model's links in order, and then undoes any transform. (These are not
the link functions of a generalised linear model.)

The *model's scale* is that of the transformed quantity, such as its logarithm. A *group* is a part
of the data, such as one lead time, that has its own fitted stages.
"""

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
from xar_uq._stages.contract.kinds import Stage, find_stage
from xar_uq._stages.contract.recipe import Recipe


class LinkPoints(NamedTuple):
    """What a link knows of each point. The arrays broadcast together, and are on the model's scale.

    Attributes
    ----------
    groups : (...) of int
        The index of each point's group.
    forecast : (...) or float
        The deterministic forecast.
    origin : (...) or float
        What has been subtracted from the distribution's values: zero for a distribution of the
        quantity itself, and the deterministic forecast for a distribution of the error.
    parameters : Parameters
        The error's predicted centre, σ and so on.
    """

    groups: Array
    forecast: Array | float
    origin: Array | float
    parameters: Parameters

    @property
    def centre(self) -> Array | float:
        """The bias-corrected forecast: the deterministic forecast plus the error's centre."""
        return self.forecast + self.parameters.centre


# A link's function takes the distribution so far and the points, and returns the new distribution.
LinkFunction = Callable[[Any, LinkPoints], Distribution]


class Link(Stage):
    """A stage that turns a distribution into a better one.

    Attributes
    ----------
    needs_forecast : bool
        Whether the link acts on the quantity's value, as a bound does, and not on the error alone.
    """

    needs_forecast: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Build one picklable function that applies the link to the points of all groups.

        ``groups`` holds each group's fitted stage of this class, or None where a group has none.
        """


class FixedLink(Link):
    """A link that follows from what is forecast, such as its bounds, and so learns nothing."""

    is_essential = True
    needs_forecast = True

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        return held_out.after(cls())


@dataclass(frozen=True, eq=False)
class LinkChain:
    """A model's links in order, followed by the way back from the model's scale.

    Attributes
    ----------
    functions : tuple of LinkFunction
        One for each link.
    kinds : tuple of type
        The class of each link.
    transform : Transform or None
        The transform that leads to the model's scale.
    circle : Circle or None
        The circle on which the values lie, if they are directions.
    """

    functions: tuple[LinkFunction, ...] = ()
    kinds: tuple[type[Link], ...] = ()
    transform: Transform | None = None
    circle: Circle | None = None

    @classmethod
    def of(cls, groups: Sequence[Sequence[Stage]], recipe: Recipe) -> Self:
        """Build the chain from the fitted stages of each group."""
        kinds = _link_classes_in_order(groups)
        functions = []
        for kind in kinds:
            link_of_each_group = [find_stage(stages, kind) for stages in groups]
            functions.append(kind.function(recipe, link_of_each_group))
        return cls(tuple(functions), kinds, recipe.transform)

    @property
    def needs_forecast(self) -> bool:
        """Whether even the error's distribution depends on the deterministic forecast."""
        return bool(self.transform) or any(kind.needs_forecast for kind in self.kinds)

    def without_forecast(self) -> Self:
        """Keep only the links that hold wherever the forecast lies, and drop any transform."""
        are_kept = [not kind.needs_forecast for kind in self.kinds]
        functions = tuple(itertools.compress(self.functions, are_kept))
        kinds = tuple(itertools.compress(self.kinds, are_kept))
        return type(self)(functions, kinds)

    def at(self, groups: Array, forecast: Array | float, parameters: Parameters) -> Distribution:
        """Build the distribution of the quantity, forecast + error, in the user's units.

        Parameters
        ----------
        groups : (...) of int
            The index of each point's group. All the arguments broadcast together.
        forecast : (...) or float
            The deterministic forecast, on the model's scale.
        parameters : Parameters
            The error's predicted centre, σ and so on.
        """
        points = LinkPoints(groups, forecast, 0.0, parameters)
        distribution = self._apply_links(forecast + parameters.centre, points)
        if self.transform:
            return Transformed(distribution, self.transform)
        if self.circle:
            return Circular(distribution, self.circle, points.centre)
        return distribution

    def of_errors(
        self, groups: Array, forecast: Array | float, parameters: Parameters
    ) -> Distribution:
        """Build the distribution of the error alone, on the model's scale.

        The groups' indices, the deterministic forecast (on the model's scale) and the parameters
        broadcast together to the points' shape (...).
        """
        points = LinkPoints(groups, forecast, origin=forecast, parameters=parameters)
        return self._apply_links(parameters.centre, points)

    def _apply_links(self, mu: Array | float, points: LinkPoints) -> Distribution:
        """Pass a Gaussian with the mean ``mu`` (...) and the points' σ through every link."""
        distribution: Distribution = LocationScale(Gaussian(), [], mu, points.parameters.sigma)
        for link in self.functions:
            distribution = link(distribution, points)
        return distribution


def held_out_distribution(recipe: Recipe, held_out: HeldOut) -> Distribution:
    """Build the cross-validated distribution of each training error, with the links so far."""
    links = LinkChain.of([held_out.stages], recipe)
    only_group = np.array(0)
    return links.of_errors(only_group, held_out.sample.context.forecast, held_out.parameters)


def _link_classes_in_order(groups: Sequence[Sequence[Stage]]) -> tuple[type[Link], ...]:
    """List the classes of link that any group has, in an order that agrees with every group's."""
    distinct_orders = dict.fromkeys(
        tuple(type(stage) for stage in stages if isinstance(stage, Link)) for stages in groups
    )
    sorter: graphlib.TopologicalSorter[type[Link]] = graphlib.TopologicalSorter()
    for order in distinct_orders:
        for kind in order:
            sorter.add(kind)
        for earlier, later in itertools.pairwise(order):
            sorter.add(later, earlier)
    return tuple(sorter.static_order())
