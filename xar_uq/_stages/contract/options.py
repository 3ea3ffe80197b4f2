"""The options of ``xar_uq.fit``, each declared once, with its default and its check.

A fit begins by passing the user's arguments to `Options.checked`, which validates them and puts
each in one standard form. The docstring of ``fit`` documents them in full, and a test holds its
signature to the fields that are declared here.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, Self, get_args

import numpy as np

from xar_uq._backends import registry
from xar_uq._base.checks import checked_beta, positive_number, true_or_false, whole_number
from xar_uq._base.errors import unknown_name_error
from xar_uq._maths.distributions.bounds import Bounds

FEWEST_ROWS = 10  # a group with fewer usable rows is not fitted
MAX_ROWS = 500_000  # the default of max_rows; more rows than this are sampled

ShapeName = Literal["gaussian", "empirical", "varying"]
Missing = Literal["drop", "learn"]
StepSize = float | Literal["auto"] | None


def _option(default: Any, check: Callable[[str, Any], Any] | None = None) -> Any:
    """Declare a dataclass field with a default and a check.

    ``check`` takes the option's name and the user's value. It returns the value to use, or raises.
    """
    return field(default=default, metadata={"check": check})


def _check_choice(choices: Any, name: str, value: Any) -> str:
    """Require the value to be one of the strings of the `Literal` type ``choices``."""
    if not isinstance(value, str) or value not in get_args(choices):
        raise unknown_name_error(f"choice of {name}=", value, get_args(choices))
    return value


def _is_number(value: object) -> bool:
    """Whether a value is a real number. Booleans and durations, which pass for one, are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _check_bounds(_: str, value: Any) -> Bounds | None:
    """Convert (low, high), with None for an open end, to `Bounds`; or to None if both are open."""
    if value is None:
        return None
    is_sequence = isinstance(value, tuple | list) or np.ndim(value) == 1
    ends = list(value) if is_sequence else []
    if len(ends) != 2 or not all(end is None or _is_number(end) for end in ends):
        raise ValueError(
            f"bounds must be (low, high), numbers or None, as in (0, None); not {value!r:.60}."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise ValueError(f"The low bound must be below the high one, but bounds={value!r}.")
    if low == -math.inf and high == math.inf:
        return None
    return Bounds(low, high)


def _check_refits(name: str, value: Any) -> int | None:
    """Require at least two refits, or none. Zero becomes None."""
    if value is not None and whole_number(name, value, 0) == 1:
        raise ValueError("One refit has no spread. Ask for several, as in refits=20, or for none.")
    return int(value) if value else None


def _check_joint(name: str, value: Any) -> bool | list[str]:
    """Return a boolean, or a list of distinct names. One name may be given as a string."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        value = [value]
    names = list(value) if isinstance(value, list | tuple | set | np.ndarray) else []
    if not names or not all(isinstance(item, str) for item in names):
        raise ValueError(
            f"{name} must be True or False, or a list of names such as ['time', 'L', 'MLT']; not "
            f"{value!r:.60}."
        )
    if isinstance(value, set):  # whose order would differ from run to run
        names.sort()
    return list(dict.fromkeys(map(str, names)))


def _check_step(name: str, value: Any) -> StepSize:
    """Require None, "auto" or a positive number."""
    if value is None:
        return None
    if not isinstance(value, str):
        return positive_number(name, value)
    if value:
        _check_choice(Literal["auto"], name, value)
    return value  # type: ignore[return-value]


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options that say how to learn. Every stage can read them, and a saved file keeps them.

    Attributes
    ----------
    bias : bool
        Whether to learn the errors' centre as well as their σ.
    shape : {"gaussian", "empirical", "varying"}
        The distribution of the standardised errors: Gaussian, one table of quantiles, or a table
        whose skew and tails depend on the inputs.
    beta : float or None
        The weight of CRPS against reliability in the cost that σ minimises. None is automatic.
    seed : int
        The seed for the fit's random draws.
    max_rows : int
        The number of rows beyond which the training data are sampled.
    missing : {"drop", "learn"}
        Whether rows that lack an input are left out, or are learned from and forecast.
    bounds : Bounds or None
        The bounds at which the observations are censored.
    joint : bool or list of str
        Whether to learn how the errors of different points correlate, or along which variables.
    local : bool
        Whether each series, such as a station, gets its own corrections.
    refits : int or None
        The number of bootstrap refits, which give error bars on the centre and σ.
    """

    bias: bool = _option(False, true_or_false)
    shape: ShapeName = _option("gaussian", partial(_check_choice, ShapeName))
    beta: float | None = _option(None, lambda _, beta: checked_beta(beta))
    seed: int = _option(0, partial(whole_number, least=0))
    max_rows: int = _option(MAX_ROWS, partial(whole_number, least=FEWEST_ROWS))
    missing: Missing = _option("drop", partial(_check_choice, Missing))
    bounds: Bounds | None = _option(None, _check_bounds)
    joint: bool | list[str] = _option(False, _check_joint)
    local: bool = _option(False, true_or_false)
    refits: int | None = _option(None, _check_refits)

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the entries of a mapping that name an option, and ignore its other entries.

        Options that the mapping lacks take their defaults.
        """
        values = {}
        for option in fields(cls):
            value = arguments.get(option.name, option.default)
            check = option.metadata.get("check")
            values[option.name] = check(option.name, value) if check else value
        return cls(**values)

    @property
    def method(self) -> dict[str, Any]:
        """The fields of `Method` by name, without any that a subclass adds."""
        return {option.name: getattr(self, option.name) for option in fields(Method)}

    @property
    def empirical(self) -> bool:
        """Whether the errors' shape is learned, and not taken to be Gaussian."""
        return self.shape != "gaussian"

    @property
    def varying(self) -> bool:
        """Whether the learned shape may depend on the inputs."""
        return self.shape == "varying"

    @property
    def allows_missing_inputs(self) -> bool:
        """Whether rows that lack an input are learned from and forecast."""
        return self.missing == "learn"


@dataclass(frozen=True, kw_only=True)
class Options(Method):
    """All the options of a fit, including those that name a backend or parts of the data.

    A model keeps what these further options led to, and not the options themselves. Most can be
    checked only against the data.

    Attributes
    ----------
    dims
        The dimensions along which rows are pooled.
    inputs
        The variables on which the errors' distribution may depend.
    periodic
        The periods of the inputs that are angles or cycles.
    weights
        The rows' weights.
    backend
        The regression method that learns the centre and σ.
    time
        The variable that dates the rows.
    delay
        The time that passes before an error is known, if recent errors are to be used.
    series
        What tells one series of errors from another, such as the station.
    forecast
        The deterministic forecast.
    step
        The resolution to which the observations are rounded.
    """

    dims: Any = None
    inputs: Any = None
    periodic: Any = None
    weights: Any = None
    backend: Any = _option("auto", lambda _, backend: registry.resolve(backend))
    time: Hashable = None
    delay: Any = None
    series: Any = None
    forecast: Any = None
    step: StepSize = _option("auto", _check_step)

    def __post_init__(self) -> None:
        is_empty_list = isinstance(self.series, list) and not self.series
        names_series = self.series is not None and not is_empty_list
        if names_series and not (self.follows_time or self.local):
            raise ValueError(
                "series= tells whose errors are whose, so it needs delay= or joint=True, or "
                "local=True."
            )
        if self.forecast is None and (self.bounds or isinstance(self.step, float)):
            subject = "Bounds" if self.bounds else "Steps"
            raise ValueError(
                f"{subject} apply to the observed value, so fit needs "
                "the deterministic forecast too: forecast='<its name>'."
            )

    @property
    def follows_time(self) -> bool:
        """Whether the fit needs each row's time and series, for recent errors or for scenarios."""
        return self.delay is not None or bool(self.joint)
