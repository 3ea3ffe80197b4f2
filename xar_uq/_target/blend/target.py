"""Read competing forecast models from a Dataset, and blend them into one deterministic forecast.

A *target* describes the quantity that a model forecasts, and reads its data. This kind serves a
model that `calibrate` fitted to several forecast models. Their *blend* is the regression of the
observation on whichever of them are present (Granger and Ramanathan 1984; see `BlendWeights`). An
ensemble enters as its mean. The models' disagreement, their share at a bound and each ensemble's
spread become inputs, on which σ and the centre may depend.

The models are either variables of their own, or labels along one dimension of a single variable.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._maths import members
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._roles.arranging import Arrangement, member_columns_in_new_data
from xar_uq._roles.role import Role
from xar_uq._target.blend.weights import BlendWeights
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.target import Target
from xar_uq._values.census import warn_of_low_fill
from xar_uq._values.lookup import index_of, match_labels, named_result
from xar_uq._values.pointwise import apply_pointwise


class BlendedModel(NamedTuple):
    """One of the competing forecast models."""

    variable: Hashable  # the one that holds it
    label: str | None  # its label, if the models lie along a dimension of that variable
    ensemble: Ensemble | None  # what training showed of its members, if it has any

    @property
    def name(self) -> str:
        """The name by which messages and printed models refer to it."""
        return str(self.variable) if self.label is None else self.label


@dataclass(frozen=True)
class BlendTarget(Target):
    """A target whose ``forecast`` names a blend of whichever models a Dataset has.

    Attributes
    ----------
    competitors
        The models, sorted by name.
    along
        The dimension that holds the models, if they are not variables of their own.
    weights
        None until they are learned. Until then the blend is the models' plain mean.
    scale
        The transform under which the models are combined, if any. It may differ from the
        ``transform`` under which the errors are modelled.
    has_spread
        Whether several models were present at once in fitting, so that they could disagree.
    withheld
        The name of a model that is to be taken as missing, to measure its importance.
    """

    competitors: Sequence[BlendedModel] = ()
    along: Hashable = None
    weights: BlendWeights | None = None
    scale: Transform | None = None
    has_spread: bool = True
    withheld: str | None = None

    is_blend = True

    @property
    def forecast_variables(self) -> list[Hashable]:
        return list(dict.fromkeys(model.variable for model in self.competitors))

    @property
    def fitted_member_dims(self) -> list[Hashable]:
        """The dimensions that held the models or their members in fitting, each named once."""
        dims = [] if self.along is None else [self.along]
        for model in self.competitors:
            if model.ensemble:
                dims += model.ensemble.dims
        return list(dict.fromkeys(dims))

    def arrangement_of(self, ds: xr.Dataset, keys: Sequence[Hashable]) -> Arrangement:
        """Plan how to reshape new data. The first model present shows if they are a long table."""
        dims = self.fitted_member_dims
        present = [name for name in self.forecast_variables if name in ds.variables]
        long_table = None
        if dims and present:
            long_table = member_columns_in_new_data(ds, present[0], dims, [*keys, *self.keys])
        shared_variable = None if self.along is None else self.forecast
        return Arrangement(shared_variable, self.aliases, long_table)

    def with_forecast(self, ds: xr.Dataset, forecast: object) -> tuple[xr.Dataset, object]:
        """Settle the forecast. Models that are variables of their own cannot be replaced."""
        if self.along is not None:
            return super().with_forecast(ds, forecast)
        if forecast is not None and not self._names_this_blend(forecast):
            raise ValueError(
                f"The model blends {quoted_list(self.forecast_variables)}, and finds those in the "
                "Dataset by name. Pass no forecast. To do without a model, drop its variable."
            )
        return ds, self.forecast

    def deterministic_forecast(self, ds: xr.Dataset, *, scaled: bool = True) -> xr.DataArray:
        """The blend: on the model's scale if ``scaled``, or else in the observations' units."""
        if self._states_the_blend(ds):
            return super().deterministic_forecast(ds, scaled=scaled)
        blend = self._over_models("blend", ds)
        if self.scale:
            blend = apply_pointwise(self.scale.backward, blend)
        blend = named_result(blend, str(self.forecast), "forecast", self.units)
        return self._to_model_scale(blend) if scaled else blend

    def member_dims(self, ds: xr.Dataset) -> dict[Hashable, Role]:
        """Find the dimensions of ``ds`` that hold the models, or any model's members."""
        dims = {self.along: Role.MEMBER} if self.along in ds.dims else {}
        for index, model_data in self._datasets_by_model(ds).items():
            dims |= self._target_of(self.competitors[index]).member_dims(model_data)
        return dims

    @property
    def summary_names(self) -> list[str]:
        """The inputs' names for the disagreement, the share at a bound and ensembles' spreads."""
        names = []
        if self.has_spread:
            names.append(f"{self.forecast}_spread")
        if self.has_reached_bounds:
            names.append(f"{self.forecast}_at_bound")
        spread_names = [_spread_name(model) for model in self.competitors]
        return names + [name for name in spread_names if name]

    def derived_inputs(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Compute, by name, the blend and the `summaries`. Any that cannot be known is NaN."""
        blend = self.deterministic_forecast(ds).variable.to_base_variable()
        if self._states_the_blend(ds):
            return {self.forecast: blend, **self._stated_summaries(ds)}
        return {self.forecast: blend, **self._computed_summaries(ds)}

    def with_inputs(self, ds: xr.Dataset, inputs: Sequence[Hashable] | None) -> xr.Dataset:
        """Add the derived inputs, and drop each model's variable unless ``inputs`` names it.

        A model that is an input and is absent from the Dataset becomes NaN.
        """
        with_derived = super().with_inputs(ds, inputs)
        models = [name for name in self.forecast_variables if name != self.forecast]
        input_models = [name for name in models if name in (inputs or ())]
        other_models = set(models) - set(input_models)
        absent = {name: np.nan for name in input_models if name not in ds.variables}
        return with_derived.drop_vars(other_models, errors="ignore").assign(absent)

    def excess_variance(self, ds: xr.Dataset) -> xr.Variable:
        if self._states_the_blend(ds):
            return xr.Variable((), 0.0)
        return self._over_models("excess_variance", ds).variable

    def model_values(self, ds: xr.Dataset) -> list[xr.DataArray]:
        """Read each model, or its members' mean, on the blend's scale. An absent one is NaN."""
        datasets = self._datasets_by_model(ds)
        if not datasets and self.withheld is None:
            raise ValueError(
                f"The Dataset has none of the models {quoted_list(self._model_names)}. "
                "Any of them may be absent, but one is needed."
            )
        values = []
        for index, model in enumerate(self.competitors):
            if index in datasets:
                on_blend_scale = replace(self._target_of(model), transform=self.scale)
                values.append(on_blend_scale.deterministic_forecast(datasets[index]))
            else:
                values.append(xr.DataArray(np.nan))
        return values

    def _stated_summaries(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Take the `summaries` from a Dataset that states the blend itself."""
        # With none of them, the Dataset is no grid, and the user may have meant a single model.
        if not any(name in ds.variables for name in self.summary_names):
            warn(
                f"{self.forecast!r} does not say which of the models "
                f"{quoted_list(self._model_names)} it is, and was taken for their "
                "blend. Pass the models by their names."
            )
        missing = xr.Variable((), np.nan)
        return {name: ds.variables.get(name, missing) for name in self.summary_names}

    def _computed_summaries(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Compute the `summaries` from the models that are present, and warn of their faults."""
        missing = xr.Variable((), np.nan)
        summaries: dict[Hashable, xr.Variable] = dict.fromkeys(self.summary_names, missing)
        if self.has_spread:
            summaries[f"{self.forecast}_spread"] = self._over_models("disagreement", ds).variable
        shares_at_bound = []
        for index, model_data in self._datasets_by_model(ds, warn_of_unknown=True).items():
            model = self.competitors[index]
            target = self._target_of(model)
            forecast = target.read_values(model_data, model.variable, "forecast")
            # For an ensemble or under a transform, `derived_inputs` looks for fill values itself.
            if not (model.ensemble or self.transform or forecast.chunks):
                warn_of_low_fill(model.name, forecast.values)
            model_inputs = target.derived_inputs(model_data)
            spread_name = _spread_name(model)
            if spread_name:
                summaries[spread_name] = model_inputs[f"{model.variable}_spread"]
            if self.has_reached_bounds:
                shares_at_bound.append(target.share_at_bound(model_data))
        if shares_at_bound:
            summaries[f"{self.forecast}_at_bound"] = apply_pointwise(
                _mean_of, *shares_at_bound
            ).variable
        return summaries

    def _over_models(self, method: str, ds: xr.Dataset) -> xr.DataArray:
        """Apply the method of `BlendWeights` that has this name at each point of a Dataset."""
        variations = self.weights.variations if self.weights else []
        positions = [variation.condition.positions_in(ds) for variation in variations]
        function = partial(_at_points, self.weights, method, self.period, len(self.competitors))
        return apply_pointwise(function, *self.model_values(ds), *positions)

    def _target_of(self, model: BlendedModel) -> Target:
        """Make the plain target that would have one model as its forecast."""
        return replace(self.plain(), forecast=model.variable, ensemble=model.ensemble)

    def _names_this_blend(self, forecast: object) -> bool:
        """Whether a ``forecast`` argument is the blend's name, or lists exactly its models."""
        names = forecast if isinstance(forecast, list | tuple) else [forecast]
        if not all(isinstance(name, str) for name in names):
            return False
        return set(names) in ({self.forecast}, set(self.forecast_variables))

    def _states_the_blend(self, ds: xr.Dataset) -> bool:
        """Whether a Dataset has the blend in place of the models, as a grid of inputs does."""
        if self.along is not None:
            return self.along not in ds.dims and self.along not in ds.variables
        has_a_model = any(name in ds.variables for name in self.forecast_variables)
        return self.forecast in ds.coords or (self.forecast in ds.variables and not has_a_model)

    def _datasets_by_model(
        self, ds: xr.Dataset, *, warn_of_unknown: bool = False
    ) -> dict[int, xr.Dataset]:
        """Map the index of each model that is present to a Dataset whose variable holds it alone.

        With ``warn_of_unknown``, labels that name no model of the blend give a warning.
        """
        wanted = {
            index: model
            for index, model in enumerate(self.competitors)
            if model.name != self.withheld
        }
        if self.along is None:
            return {index: ds for index, model in wanted.items() if model.variable in ds.variables}
        if self._states_the_blend(ds) or self.forecast not in ds.variables:
            return {}
        is_one_selected = self.along not in ds.dims and ds.variables[self.along].ndim == 0
        if is_one_selected:
            ds = ds.assign({self.forecast: ds[self.forecast].expand_dims(self.along)})
        labels = labels_along(ds, self.along)
        model_indices = self._match_models(labels, warn_of_unknown=warn_of_unknown)
        return {
            model_index: ds.isel({self.along: label_index}, drop=True)
            for label_index, model_index in enumerate(model_indices.tolist())
            if model_index in wanted
        }

    def _match_models(self, labels: pd.Index, *, warn_of_unknown: bool) -> Array:
        """Find the (label,) index of the model that each label names, or −1 if there is none.

        If no label is recognised and there is one for each model, they are taken in order.
        """
        model_indices = match_labels(labels, pd.Index(self._model_names))
        is_unknown = model_indices < 0
        if is_unknown.all() and labels.size == len(self.competitors):
            model_indices = np.arange(labels.size)
            outcome = "They were taken in the order of the known ones"
        else:
            outcome = "They were left out"
        if warn_of_unknown and is_unknown.any():
            warn(
                f"The blend does not know the models {quoted_list(labels[is_unknown])} along "
                f"{self.along!r}, only {quoted_list(self._model_names)}. {outcome}. Rename them, "
                "or "
                "refit."
            )
        return model_indices

    @property
    def _model_names(self) -> list[str]:
        return [model.name for model in self.competitors]


def labels_along(ds: xr.Dataset, dim: Hashable) -> pd.Index:
    """A dimension's labels, or 0, 1, 2, ... if it has none."""
    labels = index_of(ds, dim)
    return pd.RangeIndex(ds.sizes[dim]) if labels is None else labels


def _spread_name(model: BlendedModel) -> str | None:
    """Name the input that holds a model's ensemble spread, or return None if it has no spread."""
    if model.ensemble is None or model.ensemble.is_single_run:
        return None
    return f"{model.name}_spread"


def _at_points(
    weights: BlendWeights | None,
    method: str,
    period: float | None,
    model_count: int,
    *arrays: Array,
) -> Array:
    """Apply a method of the weights to flat arrays, and return its (point,) result.

    Parameters
    ----------
    weights
        If None, the result is the models' plain spread for the disagreement, or else their mean.
    method
        "blend", "disagreement" or "excess_variance".
    period
        A full turn, if the forecasts are directions.
    model_count
        How many of the arrays are models.
    *arrays : (point,)
        Each model's forecast, and then the points' positions among the knots of each variable
        along which the weights vary.
    """
    models = np.column_stack(arrays[:model_count])
    positions = arrays[model_count:]
    if period:
        models = members.unwrap_directions(models, period)
    if weights is None:
        return members.spread(models) if method == "disagreement" else members.mean(models)
    return np.asarray(getattr(weights, method)(models, *positions))


def _mean_of(*arrays: Array) -> Array:
    """Average some (point,) arrays at each point, ignoring NaN."""
    return members.mean(np.column_stack(arrays))
