"""The contents of a fitted model, and their values at a Dataset's points."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xar_uq._backends.features import Features
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._maths import shapes
from xar_uq._maths.distribution import Distribution, Family
from xar_uq._maths.ties import Ties
from xar_uq._model.group import GroupFit
from xar_uq._model.recipe import Recipe
from xar_uq._samples.schema import Points, Schema


def labelled(array: xr.DataArray, name: str, long_name: str, units: str | None) -> xr.DataArray:
    """Name a result and give it its own attributes, inheriting none."""
    array = array.rename(name)
    array.attrs = {"long_name": long_name} | ({"units": units} if units else {})
    array.encoding = {}
    return array


@dataclass(frozen=True, eq=False)
class Fitted:
    """A schema, a recipe, and one fit per group (None where a group could not be fitted)."""

    schema: Schema
    recipe: Recipe
    fits: tuple[GroupFit | None, ...]
    rows_seen: int
    rows_usable: int

    @cached_property
    def family(self) -> Family:
        if not self.recipe.empirical:
            return Family(shapes.Gaussian())
        shape = shapes.Empirical.stacked([fit.shape if fit else None for fit in self.fits])
        return Family(
            shape, Ties.stacked([f.tied.ties if f and f.tied else None for f in self.fits])
        )

    def sigma(self, points: Points, *, quiet: bool = False) -> xr.DataArray:
        far: set[str] | None = None if quiet or points.template.chunks is not None else set()
        values = points.evaluate(partial(self.sigma_of_rows, far=far))
        if far:
            warn(
                f"Some values of {listing(sorted(far))} lie far outside the training data, where σ "
                "is only a bounded guess. model.supported(ds) shows which points to trust."
            )
        return labelled(values, "sigma", "standard deviation of the error", self.schema.units)

    def bias(self, points: Points) -> xr.DataArray:
        if self.recipe.bias:
            values = points.evaluate(self.centre_of_rows)
        else:
            values = xr.DataArray(xr.zeros_like(points.template, float), points.coords)
        return labelled(values, "bias", "centre of the error", self.schema.units)

    def tie_chance(self, points: Points) -> xr.DataArray:
        if self.family.ties is None:
            return xr.DataArray(0.0)
        return points.evaluate(self._tie_chance_of_rows)

    def supported(self, points: Points) -> xr.DataArray:
        values = points.evaluate(self._support_of_rows, missing=False)
        return labelled(values, "supported", "near the training data", None)

    def sigma_of_rows(
        self, group: int, columns: list[Array], rows: Array | range, far: set[str] | None = None
    ) -> Array | float:
        if (fit := self.fits[group]) is None:
            return np.nan
        features = Features(self.schema.inputs, fit.scalings, columns, rows)
        if far is not None:
            far.update(fit.support.far_inputs(features))
        return np.asarray(np.exp(fit.log_sigma.at(self.recipe.sigma_backend, features)))

    def centre_of_rows(
        self, group: int, columns: list[Array], rows: Array | range
    ) -> Array | float:
        if (fit := self.fits[group]) is None:
            return np.nan
        features = Features(self.schema.inputs, fit.scalings, columns, rows)
        return fit.centre.at(self.recipe.centre_backend, features) if fit.centre else 0.0

    def distribution_of_rows(
        self, group: int, columns: list[Array], rows: Array | range
    ) -> Distribution:
        """The errors' distribution."""
        parts = self.centre_of_rows, self.sigma_of_rows, self._tie_chance_of_rows
        return self.family.at(np.array(group), 0.0, *(part(group, columns, rows) for part in parts))

    def _tie_chance_of_rows(
        self, group: int, columns: list[Array], rows: Array | range
    ) -> Array | float:
        if (fit := self.fits[group]) is None or fit.tied is None:
            return 0.0
        features = Features(self.schema.inputs, fit.scalings, columns, rows)
        return fit.tied.chance_at(self.recipe.centre_backend, features)

    def _support_of_rows(
        self, group: int, columns: list[Array], rows: Array | range
    ) -> Array | bool:
        if (fit := self.fits[group]) is None:
            return False
        return fit.support.holds(Features(self.schema.inputs, fit.scalings, columns, rows))
