"""The contents of a fitted model, and their values at a Dataset's points."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._forecast.support import SupportMap, Watch
from xar_uq._maths.distributions.family import Family
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._pipeline.pipeline import Pipeline
from xar_uq._samples.schema import Points, Schema
from xar_uq._stages.dependence.copula import Copula
from xar_uq._stages.recent.contract import Remembering
from xar_uq._stages.refits import Refits, standard_errors
from xar_uq._stages.support.stage import Support
from xar_uq._training.recipe import Recipe
from xar_uq._training.stage import Stage, family_of, find
from xar_uq._values.lookup import labelled

Named = Literal["sigma", "centre"]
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
    shared: tuple[Stage, ...]  # the stages that span the groups

    @property
    def copula(self) -> Copula | None:
        return find(self.shared, Copula)

    @cached_property
    def family(self) -> Family:
        stages = [own.stages if own else () for own in self.pipelines]
        return replace(family_of(stages, self.recipe), turn=self.schema.target.turn)

    @cached_property
    def learned(self) -> list[str]:
        """The fields of `Parameters` that some stage gives."""
        given = {stage.gives for own in self.pipelines if own for stage in own.stages}
        return [name for name in Parameters._fields if name in given]

    @cached_property
    def support(self) -> SupportMap:
        return SupportMap([(p.scalings, p.judges) if p else None for p in self.pipelines])

    @property
    def memories(self) -> list[Remembering]:
        """The groups' stages that hold recent errors."""
        return [stage for own in self.pipelines if own and (stage := own.get(Remembering))]

    def parameters(self, points: Points, *, quiet: bool = False) -> dict[str, xr.DataArray]:
        """Each learned parameter of the errors' distribution by name, without recent errors."""
        return {name: self.parameter(points, name, quiet=quiet) for name in self.learned}

    def static(self, points: Points, name: Named, *, quiet: bool = False) -> xr.DataArray:
        """σ or the centre without recent errors, labelled."""
        values = self.parameter(points, name, quiet=quiet) if name in self.learned else None
        return self.labelled(points, name, values)

    def labelled(self, points: Points, name: Named, values: xr.DataArray | None) -> xr.DataArray:
        """σ or the centre as users get it. A centre that was not learned is zero."""
        values, (short, long) = points.zeros() if values is None else values, _NAMES[name]
        return labelled(values, short, long + self.schema.target.on_scale, self.schema.units)

    @property
    def has_centre_refits(self) -> bool:
        refits = (pipeline.get(Refits) for pipeline in self.pipelines if pipeline)
        return all(stage and stage.centres for stage in refits)

    def interval_around(
        self, values: xr.DataArray, name: Named, points: Points, level: float
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The refits' interval about σ, in which it is symmetric in log σ, or about the centre."""
        error = self.parameter(points, f"{name}_error").variable
        reach, short_name = error * standard_errors(self.recipe, level), _NAMES[name][0]
        low, high = (
            labelled(
                values * np.exp(side * reach) if name == "sigma" else values + side * reach,
                f"{short_name}_{end}",
                f"{end} end of the {100 * level:g} % interval of {short_name}",
                self.schema.units,
            )
            for end, side in (("low", -1), ("high", 1))
        )
        return low, high

    def supported(self, points: Points) -> xr.DataArray:
        return self.support.at(points)

    def of_rows(
        self,
        name: str,
        group: int,
        columns: list[Array],
        rows: Array | range,
        watch: Watch | None = None,
    ) -> Array | float:
        """One parameter for rows of one group."""
        if group < 0 or (pipeline := self.pipelines[group]) is None:
            return np.nan
        table = InputTable(self.schema.inputs, pipeline.scalings, columns, rows)
        if watch:
            watch.note(pipeline[Support], table)
        return pipeline.predict(self.recipe, name, table)

    def parameters_of_rows(self, group: int, columns: list[Array], rows: range) -> Parameters:
        return Parameters(**{n: self.of_rows(n, group, columns, rows) for n in self.learned})

    def parameter(self, points: Points, name: str, *, quiet: bool = False) -> xr.DataArray:
        aloud = name == "sigma" and not quiet and points.template.chunks is None
        watch = Watch() if aloud else None
        values = points.evaluate(partial(self.of_rows, name, watch=watch), gaps=self.recipe.gaps)
        if watch:
            watch.warn(values.size, self.schema.target.as_given)
        return values
