"""The contents of a fitted model, and their values at a Dataset's points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._dependence.copula import Copula
from xar_uq._forecast.support import ExcursionLog, SupportMap
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.distributions.shapes import AXES
from xar_uq._samples.schema import Points, Schema
from xar_uq._stages.contract.kinds import Step, Wanted, static_model
from xar_uq._stages.contract.links import LinkChain
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.recent.contract import RecentErrorFilter
from xar_uq._stages.refits import Named, standard_errors
from xar_uq._stages.support.stage import Support
from xar_uq._values.cf.attributes import as_difference
from xar_uq._values.lookup import labelled

_NAMES = {
    "sigma": ("sigma", "standard deviation of the error"),
    "centre": ("bias", "centre of the error"),
}


@dataclass(frozen=True, eq=False)
class Predictor:
    """A schema, a recipe, and one pipeline per group (None where a group could not be fitted)."""

    schema: Schema
    recipe: Recipe
    pipelines: tuple[Pipeline | None, ...]
    rows_seen: int
    rows_usable: int
    copula: Copula | None

    @cached_property
    def links(self) -> LinkChain:
        stages = [pipeline.stages if pipeline else () for pipeline in self.pipelines]
        return replace(LinkChain.of(stages, self.recipe), turn=self.schema.target.turn)

    @cached_property
    def learned(self) -> list[str]:
        """The fields of `Parameters` that some step writes, and that describe a distribution."""
        stages = (stage for pipeline in self.pipelines if pipeline for stage in pipeline.stages)
        written = {name for stage in stages if isinstance(stage, Step) for name in stage.writes}
        return [
            name for name in ("centre", "sigma", "point_mass_probability", *AXES) if name in written
        ]

    @cached_property
    def support(self) -> SupportMap:
        return SupportMap.of(self.pipelines)

    @property
    def memories(self) -> list[RecentErrorFilter]:
        """The groups' stages that hold recent errors."""
        return [stage for own in self.pipelines if own and (stage := own.get(RecentErrorFilter))]

    def parameters(
        self, points: Points, wanted: Sequence[str], *, quiet: bool = False
    ) -> dict[str, xr.DataArray]:
        """Some fields of `Parameters` without recent errors, from one pass over the points."""
        is_aloud = "sigma" in wanted and not quiet and not points.is_lazy
        watch = ExcursionLog() if is_aloud else None
        evaluator = partial(self.of_rows, wanted, watch=watch)
        values = points.evaluate_fields(evaluator, wanted, gaps=self.recipe.allows_missing_inputs)
        if watch:
            watch.warn(points.template.size, self.schema.target.as_given)
        return values

    def of_rows(
        self,
        wanted: Wanted,
        group: int,
        columns: list[Array],
        rows: Array | range,
        watch: ExcursionLog | None = None,
    ) -> Parameters:
        """The same for rows of one group."""
        if group < 0 or (pipeline := self.pipelines[group]) is None:
            return Parameters(**dict.fromkeys(wanted, np.nan))
        inputs = InputTable(self.schema.inputs, pipeline.scalings, columns, rows)
        if watch:
            watch.note(pipeline[Support], inputs)
        return static_model(pipeline.stages, self.recipe).predict(inputs, wanted)

    def static(self, points: Points, name: Named, *, quiet: bool = False) -> xr.DataArray:
        """σ or the centre without recent errors, labelled."""
        values = (
            self.parameters(points, [name], quiet=quiet)[name] if name in self.learned else None
        )
        return self.labelled(points, name, values)

    def labelled(self, points: Points, name: Named, values: xr.DataArray | None) -> xr.DataArray:
        """σ or the centre as users get it. A centre that was not learned is zero."""
        values, (short, long) = points.zeros() if values is None else values, _NAMES[name]
        return self.as_difference(values, short, long + self.schema.target.on_scale)

    def as_difference(self, values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
        """Label values that have the errors' units, on the model's scale."""
        values = labelled(values, name, long_name, self.schema.units)
        return as_difference(values, is_transformed=bool(self.schema.target.transform))

    @property
    def has_centre_refits(self) -> bool:
        refits = (pipeline.refits for pipeline in self.pipelines if pipeline)
        return all(group and group.centres for group in refits)

    def interval_around(
        self, values: xr.DataArray, name: Named, points: Points, level: float
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The refits' interval about σ, in which it is symmetric in log σ, or about the centre."""
        error = points.evaluate(
            partial(self._standard_error, name), gaps=self.recipe.allows_missing_inputs
        ).variable
        reach, short_name = error * standard_errors(self.recipe, level), _NAMES[name][0]
        low, high = (
            self.as_difference(
                values * np.exp(side * reach) if name == "sigma" else values + side * reach,
                f"{short_name}_{end}",
                f"{end} end of the {100 * level:g} % interval of {short_name}",
            )
            for end, side in (("low", -1), ("high", 1))
        )
        return low, high

    def supported(self, points: Points) -> xr.DataArray:
        return self.support.at(points)

    def _standard_error(
        self, name: Named, group: int, columns: list[Array], rows: Array | range
    ) -> Array | float:
        if group < 0 or (pipeline := self.pipelines[group]) is None or pipeline.refits is None:
            return np.nan
        inputs = InputTable(self.schema.inputs, pipeline.scalings, columns, rows)
        return pipeline.refits.standard_error(name, self.recipe, pipeline.stages, inputs)
