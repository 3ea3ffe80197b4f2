"""The target of a model whose deterministic forecast is a blend of competing models."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._maths import members
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._roles.arranging import Arrangement, member_columns_in_new_data
from xar_uq._roles.role import Role
from xar_uq._target.blend.weights import BlendWeights
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.target import Target
from xar_uq._values.census import warn_of_low_fill
from xar_uq._values.lookup import index_of, labelled, match_labels
from xar_uq._values.pointwise import apply


class BlendedModel(NamedTuple):
    """One of the models: a variable, or one label along the dimension that holds them all."""

    variable: Hashable
    label: str | None
    ensemble: Ensemble | None

    @property
    def name(self) -> str:
        return str(self.variable) if self.label is None else self.label


@dataclass(frozen=True)
class BlendTarget(Target):
    """``forecast`` names the blend, which is worked out from whichever models a Dataset has.

    Attributes
    ----------
    competitors
        Sorted by name.
    along
        The dimension that holds the models, if they are not variables of their own.
    weights
        None until they are learned. Until then the blend is the models' plain mean.
    scale
        The one on which the models are combined, if it is not that of the observations.
    has_spread
        Whether several models were present at once in fitting, so that they could disagree.
    withheld
        The name of a model that is to be taken as missing.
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
        return list(dict.fromkeys(competitor.variable for competitor in self.competitors))

    @property
    def stated_members(self) -> list[Hashable]:
        dims = [dim for c in self.competitors if c.ensemble for dim in c.ensemble.dims]
        return list(dict.fromkeys(dims if self.along is None else [self.along, *dims]))

    def arrangement_of(self, ds: xr.Dataset, keys: Sequence[Hashable]) -> Arrangement:
        dims = self.stated_members
        present = [name for name in self.forecast_variables if name in ds.variables]
        table = None
        if dims and present:
            table = member_columns_in_new_data(ds, present[0], dims, [*keys, *self.keys])
        return Arrangement(None if self.along is None else self.forecast, self.aliases, table)

    def with_forecast(self, ds: xr.Dataset, forecast: object) -> tuple[xr.Dataset, object]:
        if self.along is not None:
            return super().with_forecast(ds, forecast)
        names = forecast if isinstance(forecast, list | tuple) else [forecast]
        is_own = all(isinstance(name, str) for name in names) and (
            {*names} in ({self.forecast}, {*self.forecast_variables})
        )
        if forecast is not None and not is_own:
            raise ValueError(
                f"The model blends {listing(self.forecast_variables)}, and finds those in the "
                "Dataset by name. Pass no forecast. To do without a model, drop its variable."
            )
        return ds, self.forecast

    def centre(self, ds: xr.Dataset, *, scaled: bool = True) -> xr.DataArray:
        if self._holds_the_blend(ds):
            return super().centre(ds, scaled=scaled)
        blend = self._over_models("blend", ds)
        blend = apply(self.scale.backward, blend) if self.scale else blend
        blend = labelled(blend, str(self.forecast), "forecast", self.units)
        return self._scaled(blend) if scaled else blend

    def member_dims(self, ds: xr.Dataset) -> dict[Hashable, Role]:
        dims = {self.along: Role.MEMBER} if self.along in ds.dims else {}
        for competitor, data in self._datasets(ds).items():
            dims |= self._target_of(self.competitors[competitor]).member_dims(data)
        return dims

    @property
    def summaries(self) -> list[str]:
        spreads = [name for c in self.competitors if (name := self._spread_name(c))]
        at_bound = [f"{self.forecast}_at_bound"] if self.has_reached_bounds else []
        disagreement = [f"{self.forecast}_spread"] if self.has_spread else []
        return [*disagreement, *at_bound, *spreads]

    def derived_inputs(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """The blend, the models' disagreement, their share at a bound, and each one's spread."""
        blend = self.centre(ds).variable.to_base_variable()
        missing = xr.Variable((), np.nan)
        derived: dict[Hashable, xr.Variable] = {
            n: ds.variables.get(n, missing) for n in self.summaries
        }
        if self._holds_the_blend(ds):
            if not any(name in ds.variables for name in self.summaries):
                warn(
                    f"{self.forecast!r} does not say which of the models "
                    f"{listing(c.name for c in self.competitors)} it is, and was taken for their "
                    "blend. Pass the models by their names."
                )
            return {self.forecast: blend, **derived}

        derived = dict.fromkeys(derived, missing)
        if self.has_spread:
            derived[f"{self.forecast}_spread"] = self._over_models("disagreement", ds).variable
        shares = []
        for place, data in self._datasets(ds, is_aloud=True).items():
            competitor = self.competitors[place]
            target = self._target_of(competitor)
            runs = target.values(data, competitor.variable, "forecast")
            if not (competitor.ensemble or self.transform or runs.chunks):  # or it is done next
                warn_of_low_fill(competitor.name, runs.values)
            of_competitor = target.derived_inputs(data)
            if name := self._spread_name(competitor):
                derived[name] = of_competitor[f"{competitor.variable}_spread"]
            if self.has_reached_bounds:
                shares.append(target.share_at_bound(data))
        if shares:
            derived[f"{self.forecast}_at_bound"] = apply(_mean_of, *shares).variable
        return {self.forecast: blend, **derived}

    def with_inputs(self, ds: xr.Dataset, inputs: Sequence[Hashable] | None) -> xr.Dataset:
        """A model is no input unless it was named as one."""
        derived = super().with_inputs(ds, inputs)
        models = [name for name in self.forecast_variables if name != self.forecast]
        named = [name for name in models if name in (inputs or ())]
        absent = {name: np.nan for name in named if name not in ds.variables}
        return derived.drop_vars({*models} - {*named}, errors="ignore").assign(absent)

    def excess_variance(self, ds: xr.Dataset) -> xr.Variable:
        if self._holds_the_blend(ds):
            return xr.Variable((), 0.0)
        return self._over_models("excess_variance", ds).variable

    def model_values(self, ds: xr.Dataset) -> list[xr.DataArray]:
        """Each model, or its members' mean, on the blend's scale. An absent one is NaN."""
        datasets = self._datasets(ds)
        if not datasets and self.withheld is None:
            raise ValueError(
                f"The Dataset has none of the models {listing(c.name for c in self.competitors)}. "
                "Any of them may be absent, but one is needed."
            )
        return [
            replace(self._target_of(competitor), transform=self.scale).centre(datasets[place])
            if place in datasets
            else xr.DataArray(np.nan)
            for place, competitor in enumerate(self.competitors)
        ]

    def _over_models(self, method: str, ds: xr.Dataset) -> xr.DataArray:
        """One of the methods of `BlendWeights` at each point."""
        variations = self.weights.variations if self.weights else []
        positions = [variation.condition.positions_in(ds) for variation in variations]
        function = partial(_at_points, self.weights, method, self.period, len(self.competitors))
        return apply(function, *self.model_values(ds), *positions)

    def _target_of(self, competitor: BlendedModel) -> Target:
        return replace(self.plain(), forecast=competitor.variable, ensemble=competitor.ensemble)

    def _spread_name(self, competitor: BlendedModel) -> str | None:
        if competitor.ensemble is None or competitor.ensemble.is_single_run:
            return None
        return f"{competitor.name}_spread"

    def _holds_the_blend(self, ds: xr.Dataset) -> bool:
        """Whether the Dataset states the blend itself, as a grid does."""
        if self.along is not None:
            return self.along not in ds.dims and self.along not in ds.variables
        has_a_model = any(name in ds.variables for name in self.forecast_variables)
        return self.forecast in ds.coords or (self.forecast in ds.variables and not has_a_model)

    def _datasets(self, ds: xr.Dataset, *, is_aloud: bool = False) -> dict[int, xr.Dataset]:
        """For the place of each model that is present, a Dataset that has it as a variable."""
        wanted = {p: c for p, c in enumerate(self.competitors) if c.name != self.withheld}
        if self.along is None:
            return {place: ds for place, c in wanted.items() if c.variable in ds.variables}
        if self._holds_the_blend(ds) or self.forecast not in ds.variables:
            return {}
        if self.along not in ds.dims and ds.variables[self.along].ndim == 0:
            ds = ds.assign({self.forecast: ds[self.forecast].expand_dims(self.along)})
        labels = labels_along(ds, self.along)
        places = match_labels(labels, pd.Index([c.name for c in self.competitors]))
        if (places < 0).all() and labels.size == len(self.competitors):
            places = np.arange(labels.size)
            problem = "They were taken in the order of the known ones"
        else:
            problem = "They were left out"
        if is_aloud and (unknown := labels[match_labels(labels, self._names) < 0]).size:
            warn(
                f"The blend does not know the models {listing(unknown)} along {self.along!r}, only "
                f"{listing(self._names)}. {problem}. Rename them, or refit."
            )
        return {
            place: ds.isel({self.along: position}, drop=True)
            for position, place in enumerate(places.tolist())
            if place in wanted
        }

    @property
    def _names(self) -> pd.Index:
        return pd.Index([competitor.name for competitor in self.competitors])


def labels_along(ds: xr.Dataset, dim: Hashable) -> pd.Index:
    """A dimension's labels, or else its positions."""
    labels = index_of(ds, dim)
    return pd.RangeIndex(ds.sizes[dim]) if labels is None else labels


def _at_points(
    weights: BlendWeights | None, method: str, period: float | None, count: int, *arrays: Array
) -> Array:
    """The first ``count`` arrays are the models, and the rest are positions among knots."""
    models = np.column_stack(arrays[:count])
    models = members.unwound(models, period) if period else models
    if weights is None:
        return members.spread(models) if method == "disagreement" else members.mean(models)
    return np.asarray(getattr(weights, method)(models, *arrays[count:]))


def _mean_of(*arrays: Array) -> Array:
    return members.mean(np.column_stack(arrays))
