"""Say which points had training data nearby, and warn of inputs that lie far outside those data.

A learner gives an answer anywhere, so a forecast also says whether each point is *supported*. The
tests themselves (each input's range, occupied cells, Mahalanobis distance) are fitted in
`_stages/support`. This module applies them to labelled points, group by group. An *excursion* is a
set of values that lie well beyond one input's training range.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._samples.schema import Points
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.support.extent import Excursion
from xar_uq._stages.support.stage import Support, SupportTest
from xar_uq._values.lookup import named_result

# So large a share of ordinary new points may lie well outside a long-tailed or small sample.
_SHARE_OUTSIDE_BY_CHANCE = 0.01
_INPUTS_DESCRIBED = 3  # in a warning, the farthest out first


class _GroupSupport(NamedTuple):
    """One group's scaling of each input, and its stages that test a point's support."""

    scalings: Sequence[Scaling]
    tests: Sequence[SupportTest]

    @classmethod
    def of(cls, pipeline: Pipeline) -> Self:
        tests = [stage for stage in pipeline.stages if isinstance(stage, SupportTest)]
        return cls(pipeline.scalings, tests)


@dataclass(frozen=True, eq=False)
class SupportMap:
    """All that is needed to judge support, so that a `Forecast` need not keep the whole model.

    ``groups`` has an entry for each group, which is None if the group was not fitted.
    """

    groups: Sequence[_GroupSupport | None]

    @classmethod
    def of(cls, pipelines: Sequence[Pipeline | None]) -> Self:
        """Take the tests of support from each group's fitted stages."""
        return cls([_GroupSupport.of(pipeline) if pipeline else None for pipeline in pipelines])

    def at(self, points: Points) -> xr.DataArray:
        """Return True at each point that passes every test; False too where an input is missing."""
        evaluator = partial(self._supports_rows, points.schema.inputs)
        values = points.evaluate(evaluator, missing=False)
        return named_result(values, "supported", "near the training data", None)

    def _supports_rows(
        self, inputs: tuple[Input, ...], group: int, columns: list[Array], rows: Array | range
    ) -> Array | bool:
        """Test the ``rows`` of one group, given a (point,) column for each of the ``inputs``.

        The result is (row,), or just False for a group that is unknown (negative) or not fitted.
        """
        support = self.groups[group] if group >= 0 else None
        if support is None:
            return False
        table = InputTable(inputs, support.scalings, columns, rows)
        return reduce(np.logical_and, (test.supports(table) for test in support.tests))


@dataclass(frozen=True, eq=False)
class ExcursionLog:
    """Gathers the excursions in all the pieces and groups of one call, for one warning."""

    _entries: list[dict[str, Excursion]] = field(default_factory=list)  # each by the input's name

    def note(self, support: Support, table: InputTable) -> None:
        """Record how far some rows of one group lie outside that group's training ranges."""
        self._entries.append(support.excursions(table))

    def warn(self, point_count: int, to_user_units: Callable[[str, float], float]) -> None:
        """Warn of the inputs that lie further outside, or more often, than chance would explain.

        ``point_count`` is the number of points in the whole call. ``to_user_units`` takes an
        input's name and one of its values, and undoes any transform.
        """
        worst = self._worst_by_input(point_count)
        if not worst:
            return
        farthest_first = sorted(worst, key=lambda name: -worst[name].distance_in_ranges)
        details = []
        for name in farthest_first[:_INPUTS_DESCRIBED]:
            excursion = worst[name]
            value = to_user_units(name, excursion.value)
            low = to_user_units(name, excursion.low)
            high = to_user_units(name, excursion.high)
            details.append(
                f"{name!r} reaches {value:.6g}, and was trained on {low:.6g} to {high:.6g}"
            )
        warn(
            f"Some values of {quoted_list(worst)} lie far outside the training data: "
            f"{'; '.join(details)}. The forecast there is extrapolated. model.supported(ds) marks "
            "those points."
        )

    def _worst_by_input(self, point_count: int) -> dict[str, Excursion]:
        """Return the farthest excursion of each input that deserves a warning, sorted by name."""
        by_input = defaultdict(list)
        for entry in self._entries:
            for name, excursion in entry.items():
                by_input[name].append(excursion)
        worst = {}
        for name, excursions in sorted(by_input.items()):
            is_surprising = any(excursion.surprising for excursion in excursions)
            points_outside = sum(excursion.points for excursion in excursions)
            if is_surprising or points_outside > _SHARE_OUTSIDE_BY_CHANCE * point_count:
                worst[name] = max(excursions, key=lambda excursion: excursion.distance_in_ranges)
        return worst
