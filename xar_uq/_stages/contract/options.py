"""The options of ``fit``, each declared once, with its default and its check.

``fit`` documents them, and a test holds its signature to these fields.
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

FEWEST_ROWS, MAX_ROWS = 10, 500_000

ShapeName = Literal["gaussian", "empirical", "varying"]
Missing = Literal["drop", "learn"]
StepSize = float | Literal["auto"] | None


def _option(default: Any, check: Callable[[str, Any], Any] | None = None) -> Any:
    """``check`` takes the option's name and the user's value, and returns the value to use."""
    return field(default=default, metadata={"check": check})


def _one_of(choices: Any, name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in get_args(choices):
        raise unknown_name_error(f"choice of {name}=", value, get_args(choices))
    return value


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _bounds(_: str, given: Any) -> Bounds | None:
    if given is None:
        return None
    ends = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
    if len(ends) != 2 or not all(end is None or _is_number(end) for end in ends):
        raise ValueError(
            f"bounds must be (low, high), numbers or None, as in (0, None); not {given!r:.60}."
        )
    low, high = (float(a if b is None else b) for a, b in zip(Bounds(), ends, strict=True))
    if not low < high:
        raise ValueError(f"The low bound must be below the high one, but bounds={given!r}.")
    return None if low == -math.inf and high == math.inf else Bounds(low, high)


def _refits(name: str, given: Any) -> int | None:
    if given is not None and whole_number(name, given, 0) == 1:
        raise ValueError("One refit has no spread. Ask for several, as in refits=20, or for none.")
    return int(given) if given else None


def _joint(name: str, given: Any) -> bool | list[str]:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    given = [given] if isinstance(given, str) else given
    names = list(given) if isinstance(given, list | tuple | set | np.ndarray) else []
    if not names or not all(isinstance(item, str) for item in names):
        raise ValueError(
            f"{name} must be True or False, or a list of names such as ['time', 'L', 'MLT']; not "
            f"{given!r:.60}."
        )
    return list(dict.fromkeys(map(str, sorted(names) if isinstance(given, set) else names)))


def _step(name: str, given: Any) -> StepSize:
    if given is None or isinstance(given, str):
        return given and _one_of(Literal["auto"], name, given)  # type: ignore[return-value]
    return positive_number(name, given)


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options that say how to learn. Every stage can read them, and a file keeps them."""

    bias: bool = _option(False, true_or_false)
    shape: ShapeName = _option("gaussian", partial(_one_of, ShapeName))
    beta: float | None = _option(None, lambda _, beta: checked_beta(beta))
    seed: int = _option(0, partial(whole_number, least=0))
    max_rows: int = _option(MAX_ROWS, partial(whole_number, least=FEWEST_ROWS))
    missing: Missing = _option("drop", partial(_one_of, Missing))
    bounds: Bounds | None = _option(None, _bounds)
    joint: bool | list[str] = _option(False, _joint)
    local: bool = _option(False, true_or_false)
    refits: int | None = _option(None, _refits)

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """From the entries of a mapping that name an option. The others take their defaults."""
        parts = (
            (f.name, f.metadata.get("check"), given.get(f.name, f.default)) for f in fields(cls)
        )
        return cls(**{name: check(name, value) if check else value for name, check, value in parts})

    @property
    def method(self) -> dict[str, Any]:
        """These options alone, without those of a subclass."""
        return {own.name: getattr(self, own.name) for own in fields(Method)}

    @property
    def empirical(self) -> bool:
        return self.shape != "gaussian"

    @property
    def varying(self) -> bool:
        return self.shape == "varying"

    @property
    def allows_missing_inputs(self) -> bool:
        return self.missing == "learn"


@dataclass(frozen=True, kw_only=True)
class Options(Method):
    """With those that name a backend or parts of the data. A model keeps what they led to."""

    dims: Any = None
    inputs: Any = None
    periodic: Any = None
    weights: Any = None
    backend: Any = _option("auto", lambda _, backend: registry.resolve(backend))
    time: Hashable = None
    delay: Any = None
    series: Any = None
    forecast: Any = None
    step: StepSize = _option("auto", _step)

    def __post_init__(self) -> None:
        names_series = self.series is not None and not (
            isinstance(self.series, list) and not self.series
        )
        if names_series and not (self.follows_time or self.local):
            raise ValueError(
                "series= tells whose errors are whose, so it needs delay= or joint=True, or "
                "local=True."
            )
        if self.forecast is None and (self.bounds or isinstance(self.step, float)):
            raise ValueError(
                f"{'Bounds' if self.bounds else 'Steps'} apply to the observed value, so fit needs "
                "the deterministic forecast too: forecast='<its name>'."
            )

    @property
    def follows_time(self) -> bool:
        return self.delay is not None or bool(self.joint)
