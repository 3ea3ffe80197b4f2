"""Pair a Dataset's points with the errors against which a model is judged."""

import xarray as xr

from xar_uq._model.fitted import Fitted
from xar_uq._samples.cleaning import Cleaner, units_of
from xar_uq._samples.labels import checked_dataset, errors_argument
from xar_uq._samples.schema import Points, check_units


def bind_errors(
    fitted: Fitted, ds: xr.Dataset, errors: object
) -> tuple[Points, xr.DataArray, Cleaner]:
    """The points, the errors broadcast over all of them, and the errors' cleaner."""
    array, cleaner = errors_argument(checked_dataset(ds), errors)
    check_units(repr(cleaner.name), units_of(array.variable), fitted.schema.units)
    points = fitted.schema.bind(ds, labelled_like=array)
    for dim in set(fitted.schema.groups.sizes) & set(points.sizes) - set(array.dims):
        raise ValueError(
            f"The model has one fit per {dim!r}, but {cleaner.name!r} does not say which it "
            f"belongs to. Give the errors {dim!r} as a dimension or a scalar coordinate."
        )
    missing = {dim: size for dim, size in points.sizes.items() if dim not in array.dims}
    labels = {dim: points.coords[dim] for dim in missing if dim in points.coords}
    return points, array.expand_dims(missing).assign_coords(labels), cleaner
