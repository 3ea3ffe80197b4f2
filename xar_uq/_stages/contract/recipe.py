"""The options of a fit, and the backend that each part of the model gets."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from xar_uq._backends import registry
from xar_uq._backends.checked import CheckedBackend
from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners import spline
from xar_uq._backends.learners.auto import Auto
from xar_uq._backends.learners.constant import Constant
from xar_uq._base.arrays import Array
from xar_uq._maths.axes import DistanceAxis
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.levels import Levels
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._stages.contract.options import Method


class Sites(NamedTuple):
    """Where the series lie."""

    keys: Array  # sorted
    positions: Array  # a row for each
    axes: int  # along which series have neighbours


@dataclass(frozen=True, kw_only=True)
class Recipe(Method):
    """What all groups share: the options, and what the data have shown."""

    backend: CheckedBackend
    inputs: tuple[Input, ...]
    recent: bool  # whether there is a delay
    stamps: str  # what the times stand for; see `recent.timing`
    levels: Levels | None  # if the observations come in steps
    groups: int
    day: float | None  # its length on the clock
    limits: Bounds | None = None  # that no observation reaches, on the model's scale
    transform: Transform | None = None
    is_calibrated: bool = False  # whether the errors were taken from named observations
    is_blend: bool = False  # whether the forecast is one of several models
    is_candidate: bool = False  # whether the fit serves only to choose options
    averaged_inputs: tuple[int, ...] = ()  # the places of those that have a mean over the network
    forecast_input: int | None = None  # the forecast's place among the inputs; only while learning
    radial_inputs: tuple[int, ...] = ()  # the places of those that hold L; only while learning
    axes: tuple[
        DistanceAxis, ...
    ] = ()  # along which errors correlate by distance; only while learning
    sites: Sites | None = None  # only while local corrections are learned

    def simplified(self) -> Self:
        """The same with a quick backend that suits few rows."""
        fits = self.inputs and 1 + sum(spline.term_counts(self.inputs)) <= spline.MOST_TERMS
        return replace(self, backend=registry.resolve("spline" if fits else "constant"))

    @property
    def is_hierarchical(self) -> bool:
        """Whether the fit is one for forecasting, and so counts its own uncertainty."""
        return self.is_calibrated or (self.local and self.bias)

    @property
    def minds_sign(self) -> bool:
        """Whether errors of the opposite sign would give another forecast."""
        return bool(self.bias or self.empirical or self.bounds or self.levels)

    @property
    def unrounded_bounds(self) -> Bounds:
        """The bounds on a value before it is rounded to any steps."""
        bounds = self.bounds or Bounds()
        return self.levels.inside(bounds) if self.levels else bounds

    @property
    def sigma_backend(self) -> CheckedBackend:
        return (
            self.backend if self.inputs or self.backend.is_formula else registry.resolve("constant")
        )

    @property
    def centre_backend(self) -> CheckedBackend:
        if not self.inputs:
            return registry.resolve("constant")
        return registry.resolve("auto") if self.backend.is_formula else self.backend

    @property
    def is_constant(self) -> bool:
        """Whether the forecast is the same for any inputs."""
        return not self.inputs or isinstance(self.backend.backend, Constant)

    @property
    def continues_trends(self) -> bool:
        """Any other backend was asked for by name, and keeps its own way beyond the data."""
        return type(self.backend.backend) is Auto
