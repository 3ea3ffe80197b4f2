"""Say which points had training data nearby, and warn of those that lie far outside."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._samples.schema import Points
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.support.extent import Excursion
from xar_uq._stages.support.stage import Support, SupportTest
from xar_uq._values.lookup import labelled

_BY_CHANCE = 0.01  # of ordinary new points may lie well outside a long-tailed or small sample
_INPUTS_DESCRIBED = 3


@dataclass(frozen=True, eq=False)
class SupportMap:
    """Each group's scalings and the stages that judge support, without the rest of the model."""

    groups: Sequence[tuple[Sequence[Scaling], Sequence[SupportTest]] | None]

    @classmethod
    def of(cls, pipelines: Sequence[Pipeline | None]) -> Self:
        return cls([(p.scalings, _judges(p)) if p else None for p in pipelines])

    def at(self, points: Points) -> xr.DataArray:
        values = points.evaluate(partial(self._of_rows, points.schema.inputs), missing=False)
        return labelled(values, "supported", "near the training data", None)

    def _of_rows(
        self, inputs: tuple[Input, ...], group: int, columns: list[Array], rows: Array | range
    ) -> Array | bool:
        if group < 0 or (own := self.groups[group]) is None:
            return False
        scalings, stages = own
        table = InputTable(inputs, scalings, columns, rows)
        return reduce(np.logical_and, (stage.supports(table) for stage in stages))


def _judges(pipeline: Pipeline) -> list[SupportTest]:
    return [stage for stage in pipeline.stages if isinstance(stage, SupportTest)]


@dataclass(frozen=True, eq=False)
class ExcursionLog:
    """Gathers the excursions in all the pieces and groups of one call, for one warning."""

    _found: list[dict[str, Excursion]] = field(default_factory=list)

    def note(self, support: Support, table: InputTable) -> None:
        self._found.append(support.excursions(table))

    def warn(self, points: int, as_given: Callable[[str, float], float]) -> None:
        by_input = defaultdict(list)
        for found in self._found:
            for name, excursion in found.items():
                by_input[name].append(excursion)
        worst = {
            name: max(own, key=lambda excursion: excursion.ranges)
            for name, own in sorted(by_input.items())
            if any(e.surprising for e in own) or sum(e.points for e in own) > _BY_CHANCE * points
        }
        if worst:
            details = "; ".join(
                "{!r} reaches {:.6g}, and was trained on {:.6g} to {:.6g}".format(
                    name, *(as_given(name, value) for value in (e.value, e.low, e.high))
                )
                for name, e in sorted(worst.items(), key=lambda p: -p[1].ranges)[:_INPUTS_DESCRIBED]
            )
            warn(
                f"Some values of {listing(worst)} lie far outside the training data: {details}. "
                "The forecast there is extrapolated. model.supported(ds) marks those points."
            )
