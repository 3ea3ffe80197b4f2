"""`Predictor`: the contents of a fitted model, and their values at a Dataset's points.

The model describes the error, observed − forecast, as m(x) + σ(x) z, with a centre m and a spread σ
that depend on the inputs x. The values here are *static*: they use no recent errors, which
`hindcast` adds. They are on the model's scale, that is, after any transform of the observations.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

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
from xar_uq._stages.refits import ParameterName, interval_half_width
from xar_uq._stages.support.stage import Support
from xar_uq._values.cf.attributes import as_difference
from xar_uq._values.lookup import named_result

# For σ and the centre, the name and the long name of the DataArray that users get.
_NAMES = {"sigma": "sigma", "centre": "bias"}
_LONG_NAMES = {"sigma": "standard deviation of the error", "centre": "centre of the error"}


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that a `SigmaModel` has learned, and all that is saved in its file.

    Attributes
    ----------
    schema
        What was understood of the training data, by which new data are read.
    recipe
        The options and the backend that the stages work with.
    pipelines
        The fitted stages of each group, that is, of each label along the dimensions that were not
        pooled. An entry is None if the group could not be fitted.
    rows_seen, rows_usable
        The number of training rows in all the groups, and of the usable ones in fitted groups.
    copula
        How the errors move together, if the model was fitted with ``joint``.
    """

    schema: Schema
    recipe: Recipe
    pipelines: tuple[Pipeline | None, ...]
    rows_seen: int
    rows_usable: int
    copula: Copula | None

    @property
    def fitted_pipelines(self) -> list[Pipeline]:
        """The pipelines of the groups that could be fitted."""
        return [pipeline for pipeline in self.pipelines if pipeline]

    @cached_property
    def links(self) -> LinkChain:
        """The stages that turn parameters into a distribution: its shape, bounds and so on."""
        stages = [pipeline.stages if pipeline else () for pipeline in self.pipelines]
        return replace(LinkChain.of(stages, self.recipe), circle=self.schema.target.circle)

    @cached_property
    def learned_parameters(self) -> list[str]:
        """The names of the distribution's `Parameters` that this model learned.

        Any other keeps its default, such as a centre of zero.
        """
        stages = (stage for pipeline in self.fitted_pipelines for stage in pipeline.stages)
        written = {name for stage in stages if isinstance(stage, Step) for name in stage.writes}
        of_distribution = "centre", "sigma", "point_mass_probability", *AXES
        return [name for name in of_distribution if name in written]

    @cached_property
    def support(self) -> SupportMap:
        """Each group's tests of whether there were training data near a point."""
        return SupportMap.of(self.pipelines)

    @property
    def recent_error_filters(self) -> list[RecentErrorFilter]:
        """The stage that remembers recent errors, from each group that has one."""
        stages = (pipeline.get(RecentErrorFilter) for pipeline in self.fitted_pipelines)
        return [stage for stage in stages if stage]

    @property
    def has_centre_refits(self) -> bool:
        """Whether every fitted group has the refits that give error bars on its centre."""
        refits_by_group = (pipeline.refits for pipeline in self.fitted_pipelines)
        return all(refits and refits.centres for refits in refits_by_group)

    def parameters(
        self, points: Points, wanted: Sequence[str], *, quiet: bool = False
    ) -> dict[str, xr.DataArray]:
        """Return the ``wanted`` fields of `Parameters` at each point, from one pass over them.

        A call for σ on data in memory also warns of inputs that lie far outside the training data,
        unless it is ``quiet``.
        """
        should_warn = "sigma" in wanted and not quiet and not points.is_lazy
        excursions = ExcursionLog() if should_warn else None
        evaluator = partial(self.parameters_of_rows, wanted, excursions=excursions)
        values = points.evaluate_fields(
            evaluator, wanted, allows_missing_inputs=self.recipe.allows_missing_inputs
        )
        if excursions:
            excursions.warn(points.template.size, self.schema.target.in_user_units)
        return values

    def parameters_of_rows(
        self,
        wanted: Wanted,
        group: int,
        columns: list[Array],
        rows: Array | range,
        excursions: ExcursionLog | None = None,
    ) -> Parameters:
        """Evaluate one group's stages on plain arrays.

        Parameters
        ----------
        wanted
            The names of the parameters that are needed. Stages that affect none are skipped.
        group
            The group's index; negative for a label that the model does not know.
        columns : list of (point,)
            Each input as unscaled numbers, then any columns that describe the points' series.
        rows : (row,)
            The indices of the points to evaluate.
        excursions
            Where to record inputs that lie far outside the training data, if anywhere.

        Returns
        -------
        values : Parameters
            Each is (row,) or a scalar, and is NaN for a group that is unknown or not fitted.
        """
        pipeline = self._pipeline_of(group)
        if pipeline is None:
            return Parameters(**dict.fromkeys(wanted, np.nan))
        inputs = InputTable(self.schema.inputs, pipeline.scalings, columns, rows)
        if excursions:
            excursions.note(pipeline[Support], inputs)
        return static_model(pipeline.stages, self.recipe).predict(inputs, wanted)

    def static_value(
        self, points: Points, name: ParameterName, *, quiet: bool = False
    ) -> xr.DataArray:
        """Return "sigma" or "centre" at each point, labelled as users get it."""
        if name not in self.learned_parameters:
            return self.label_parameter(points, name, None)
        parameters = self.parameters(points, [name], quiet=quiet)
        return self.label_parameter(points, name, parameters[name])

    def label_parameter(
        self, points: Points, name: ParameterName, values: xr.DataArray | None
    ) -> xr.DataArray:
        """Name the values of "sigma" or "centre". None stands for an unlearned centre, of zero."""
        if values is None:
            values = points.zeros()
        long_name = _LONG_NAMES[name] + self.schema.target.scale_suffix
        return self._with_error_units(values, _NAMES[name], long_name)

    def interval_around(
        self, values: xr.DataArray, name: ParameterName, points: Points, level: float
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of a confidence interval for "sigma" or "centre".

        ``values`` are that parameter at the ``points``, and ``level`` is the interval's
        probability. It is Student's t interval from the scatter of the bootstrap refits, and for σ
        is symmetric in log σ.
        """
        evaluator = partial(self._standard_error, name)
        standard_error = points.evaluate(
            evaluator, allows_missing_inputs=self.recipe.allows_missing_inputs
        ).variable
        half_width = standard_error * interval_half_width(self.recipe, level)

        def interval_end(end: str, sign: int) -> xr.DataArray:
            offset = sign * half_width
            shifted = values * np.exp(offset) if name == "sigma" else values + offset
            long_name = f"{end} end of the {100 * level:g} % interval of {_NAMES[name]}"
            return self._with_error_units(shifted, f"{_NAMES[name]}_{end}", long_name)

        return interval_end("low", -1), interval_end("high", 1)

    def supported(self, points: Points) -> xr.DataArray:
        """Return whether there were training data near each point."""
        return self.support.at(points)

    def _pipeline_of(self, group: int) -> Pipeline | None:
        """Return None for a group that is unknown (negative) or was not fitted."""
        return self.pipelines[group] if group >= 0 else None

    def _with_error_units(self, values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
        """Name an array, and give it the attributes of a difference on the model's scale."""
        values = named_result(values, name, long_name, self.schema.units)
        return as_difference(values, is_transformed=bool(self.schema.target.transform))

    def _standard_error(
        self, name: ParameterName, group: int, columns: list[Array], rows: Array | range
    ) -> Array | float:
        """Return the (row,) standard error of log σ or of the centre; NaN without refits.

        ``group``, ``columns`` and ``rows`` are as in `parameters_of_rows`.
        """
        pipeline = self._pipeline_of(group)
        if pipeline is None or pipeline.refits is None:
            return np.nan
        inputs = InputTable(self.schema.inputs, pipeline.scalings, columns, rows)
        return pipeline.refits.standard_error(name, self.recipe, pipeline.stages, inputs)
