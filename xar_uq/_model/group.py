"""One group's fitted model, on plain arrays."""

from dataclasses import astuple, dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._backends.guarded import Guarded
from xar_uq._base.arrays import Array
from xar_uq._maths.encoding import Scaling
from xar_uq._maths.ties import Ties
from xar_uq._model.support import Support


class Curve(NamedTuple):
    """A backend's output, held within limits and put back into the errors' units."""

    state: State
    low: float
    high: float
    gain: float
    offset: float

    def at(self, backend: Guarded, features: Features) -> Array:
        output = backend.predict(self.state, features).clip(self.low, self.high)
        return output * self.gain + self.offset


class TieFit(NamedTuple):
    """The errors that repeat exactly, and their chance: a table over a backend's output."""

    ties: Ties
    state: State | None  # None if the chance is constant
    outputs: Array
    chances: Array

    def chance_at(self, backend: Guarded, features: Features) -> Array | float:
        if self.state is None:
            return float(self.chances[0])
        return np.interp(backend.predict(self.state, features), self.outputs, self.chances)


@dataclass(frozen=True, eq=False)
class GroupFit:
    """Everything learned about one group."""

    scalings: list[Scaling]
    support: Support
    log_sigma: Curve
    centre: Curve | None
    shape: Array | None  # a row of an empirical table
    rows: int
    constant_sigma: float  # the CRPS-best constant about zero
    crps: float  # held out
    crps_constant: float
    tied: TieFit | None = None

    def to_tree(self) -> dict[str, Any]:
        """As dicts, lists, arrays and numbers."""
        tree = {field.name: getattr(self, field.name) for field in fields(self)}
        return tree | {
            "scalings": np.array([astuple(scaling) for scaling in self.scalings]),
            "support": vars(self.support),
            "log_sigma": self.log_sigma._asdict(),
            "centre": self.centre and self.centre._asdict(),
            "tied": self.tied and self.tied._asdict() | {"ties": vars(self.tied.ties)},
            "rows": float(self.rows),  # a float is pooled, so groups still share a layout
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        built: dict[str, Any] = {
            "scalings": [Scaling(*row) for row in tree["scalings"].tolist()],
            "support": Support(**tree["support"]),
            "log_sigma": Curve(**tree["log_sigma"]),
            "centre": tree["centre"] and Curve(**tree["centre"]),
            "rows": int(tree["rows"]),
        }
        if tied := tree.get("tied"):  # format 1 has none
            built["tied"] = TieFit(**(tied | {"ties": Ties(**tied["ties"])}))
        return cls(**(tree | built))
