"""The settings that every stage of a model is given, in fitting and in forecasting.

A `Recipe` joins the user's options to what a first look at the data has shown. It also chooses the
backend (the regression method) for the errors' centre and for their σ.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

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
    """The positions of the series (such as stations), from which their neighbours are found.

    Attributes
    ----------
    keys : (series,)
        The hash that identifies each series, in increasing order.
    positions : (series, coordinate)
        Coordinates in which the Euclidean distance says how near two series are.
    axes : int
        The number of coordinates along which series have neighbours. Any further coordinates only
        keep unrelated series apart.
    """

    keys: Array
    positions: Array
    axes: int


@dataclass(frozen=True, kw_only=True)
class Recipe(Method):
    """What all groups of rows share: the options of `Method`, and what the data have shown.

    The last four attributes serve only during a fit, and a model that has been loaded lacks them.

    Attributes
    ----------
    backend : CheckedBackend
        The regression method that the user asked for.
    inputs : tuple of Input
        The name and kind of each input. An input's *column* is its index here.
    uses_recent_errors : bool
        Whether recent errors are used, as they are if the user gave a delay.
    time_meaning : {"valid", "issue", "arrival", "either"}
        What the rows' times stand for; see `recent.timing`.
    levels : Levels or None
        The values that can be reported, if the observations come in steps.
    group_count : int
        The number of groups, each of which has its own fitted stages.
    day_length : float or None
        The length of a day in the units of the time axis, if that is known.
    truncation_limits : Bounds or None
        Bounds that no observation reaches, on the model's (transformed) scale.
    transform : Transform or None
        The transform, such as a logarithm, that leads to the model's scale.
    is_calibrated : bool
        Whether the errors were computed from named observations, as ``calibrate`` does.
    is_blend : bool
        Whether the deterministic forecast is a weighted sum of several models.
    is_candidate : bool
        Whether the fit serves only to cross-validate a choice of options.
    averaged_inputs : tuple of int
        The columns of the inputs that also have a mean over the network of stations.
    forecast_input : int or None
        The column of the deterministic forecast, if it is an input.
    radial_inputs : tuple of int
        The columns of the inputs that hold the magnetic L shell.
    axes : tuple of DistanceAxis
        The axes along which errors correlate by distance.
    sites : Sites or None
        Where the series lie, if they get corrections of their own.
    """

    backend: CheckedBackend
    inputs: tuple[Input, ...]
    uses_recent_errors: bool
    time_meaning: str
    levels: Levels | None
    group_count: int
    day_length: float | None
    truncation_limits: Bounds | None = None
    transform: Transform | None = None
    is_calibrated: bool = False
    is_blend: bool = False
    is_candidate: bool = False
    averaged_inputs: tuple[int, ...] = ()
    forecast_input: int | None = None
    radial_inputs: tuple[int, ...] = ()
    axes: tuple[DistanceAxis, ...] = ()
    sites: Sites | None = None

    def with_quick_backend(self) -> Self:
        """Swap in a quick backend that suits few rows: a spline if possible, or else a constant."""
        if self.inputs and 1 + sum(spline.term_counts(self.inputs)) <= spline.MOST_TERMS:
            return replace(self, backend=registry.resolve("spline"))
        return replace(self, backend=registry.resolve("constant"))

    @property
    def is_hierarchical(self) -> bool:
        """Whether the fit is meant for forecasting, and so counts its own uncertainty."""
        return self.is_calibrated or (self.local and self.bias)

    @property
    def depends_on_error_sign(self) -> bool:
        """Whether errors of the opposite sign would give another forecast."""
        return bool(self.bias or self.empirical or self.bounds or self.levels)

    @property
    def unrounded_bounds(self) -> Bounds:
        """The bounds on a value before it is rounded to any steps."""
        bounds = self.bounds or Bounds()
        return self.levels.unrounded_bounds(bounds) if self.levels else bounds

    @property
    def sigma_backend(self) -> CheckedBackend:
        """The backend for σ: the user's, or a constant if there are no inputs and no formula."""
        if self.inputs or self.backend.is_formula:
            return self.backend
        return registry.resolve("constant")

    @property
    def centre_backend(self) -> CheckedBackend:
        """The backend for the centre. A user's formula describes σ alone, so "auto" stands in."""
        if not self.inputs:
            return registry.resolve("constant")
        return registry.resolve("auto") if self.backend.is_formula else self.backend

    @property
    def is_constant(self) -> bool:
        """Whether the errors' distribution is the same for any inputs."""
        return not self.inputs or isinstance(self.backend.backend, Constant)

    @property
    def continues_trends(self) -> bool:
        """Whether trends are extrapolated beyond the training range, as they are with "auto".

        Any other backend was asked for by name, and keeps its own behaviour beyond the data.
        """
        return type(self.backend.backend) is Auto
