"""The public scores of a Gaussian forecast, for plain arrays and for DataArrays.

Each takes errors ε = observed − forecast and the forecast's standard deviation σ. The CRPS has the
closed form of Gneiting et al. (2005). The reliability score RS and the Accuracy-Reliability cost AR
are those of Camporeale, Chu, Agapitov and Bortnik (2019). This module matches labels, converts
units and masks missing values, and `_maths.scores` does the arithmetic.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._arguments.arrays import convert_pint_units, numeric_argument
from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.arrays import Array
from xar_uq._base.checks import checked_beta
from xar_uq._chunks.tiling import require_room
from xar_uq._maths import scores
from xar_uq._samples.errors.symptoms import warn_of_unsurveyed_errors
from xar_uq._values.cf.attributes import as_difference
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import check_units, value_units
from xar_uq._values.lookup import Names, chosen_dims, named_result
from xar_uq._values.pointwise import apply_pointwise, cleaned_errors
from xar_uq._values.unwrapping import plain_values

Values = ArrayLike | xr.DataArray
_BYTES_PER_POINT = 80  # the working memory of a score that ranks the points


@overload
def crps(errors: xr.DataArray, sigma: Values) -> xr.DataArray: ...
@overload
def crps(errors: Values, sigma: Values) -> Any: ...
def crps(errors: Values, sigma: Values) -> Any:
    """Return the Gaussian CRPS of each point, which is |error| where σ is 0.

    With η = ε/(√2 σ), CRPS = ε·erf(η) + σ·(√(2/π)·exp(−η²) − 1/√π).

    Parameters
    ----------
    errors : array_like or xarray.DataArray
        ε = observed − forecast.
    sigma : array_like or xarray.DataArray
        The forecast's standard deviation, in the errors' units. It must not be negative.
        DataArrays are matched by label, and plain arrays by position.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        In the errors' units, and NaN where either argument is missing. It is a DataArray if
        either argument is.

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.crps([0.0, -2.0], [1.0, 0.0]).round(4)
    array([0.2337, 2.    ])
    """
    arrays, is_labelled = _as_data_arrays(errors, sigma)
    result = apply_pointwise(_checked_crps, *arrays)
    if not is_labelled:
        return result.values[()]
    stated_units = (
        value_units(argument.variable)
        for argument in (errors, sigma)
        if isinstance(argument, xr.DataArray)
    )
    units = next(filter(None, stated_units), None)
    return as_difference(named_result(result, "crps", "CRPS", units))


def reliability_score(
    errors: Values, sigma: Values, dims: Names | None = None, *, weights: Values | None = None
) -> Any:
    """Return RS = ∫ (Φ(y) − C(y))² dy, which is 0 for perfectly Gaussian standardised errors.

    C is the empirical distribution of η = ε/(√2 σ), and Φ(y) = (1 + erf y)/2.

    Parameters
    ----------
    errors, sigma : array_like or xarray.DataArray
        ε = observed − forecast, and the forecast's standard deviation in the same units. Points
        where either is missing are left out. σ must be positive.
    dims : str or sequence of str, optional
        The dimensions to reduce, by default all; axis numbers for plain arrays.
    weights : array_like or xarray.DataArray, optional
        Each point's weight, which must not be negative. By default all are equal.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        Without units, over the dimensions that remain. It is a DataArray if any argument is.

    Examples
    --------
    >>> import numpy as np, xar_uq
    >>> errors = np.random.default_rng(0).normal(0, 2, 10_000)
    >>> bool(xar_uq.reliability_score(errors, 2) < 0.001 < xar_uq.reliability_score(errors, 1))
    True
    """
    return _reduce(_reliability_score, "reliability_score", errors, sigma, weights, dims)


def ar_cost(
    errors: Values,
    sigma: Values,
    dims: Names | None = None,
    beta: float | None = None,
    *,
    weights: Values | None = None,
) -> Any:
    """Return the Accuracy-Reliability cost, AR = β·mean(CRPS) + (1 − β)·RS′.

    RS′ = RS + 1/√(2π), where RS is the `reliability_score`.

    Parameters
    ----------
    errors, sigma : array_like or xarray.DataArray
        ε = observed − forecast, and the forecast's standard deviation in the same units. Points
        where either is missing are left out. σ must be positive.
    dims : str or sequence of str, optional
        The dimensions to reduce, by default all; axis numbers for plain arrays.
    beta : float, optional
        The weight of the CRPS, from 0 to 1. By default β = RS′min/(CRPSmin + RS′min), with
        CRPSmin = 0.5949·mean|ε| and RS′min the least values that any σ could give. That default
        makes the two terms comparable, although CRPS has the errors' units and RS′ has none.
    weights : array_like or xarray.DataArray, optional
        Each point's weight, which must not be negative. By default all are equal.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        Over the dimensions that remain. It is a DataArray if any argument is.

    Examples
    --------
    >>> import xar_uq
    >>> round(xar_uq.ar_cost([0.0, 0.0], 1.0, beta=1), 4)
    0.2337
    """
    return _reduce(partial(_ar_cost, checked_beta(beta)), "ar_cost", errors, sigma, weights, dims)


def _checked_crps(errors: Array, sigma: Array) -> Array:
    """The CRPS of arrays that broadcast together (any shape). A negative σ is refused."""
    if (sigma < 0).any():
        raise ValueError(f"sigma must not be negative, but goes down to {np.nanmin(sigma):g}.")
    return scores.crps(errors, sigma)


def _reliability_score(errors: Array, sigma: Array, weights: Array) -> float:
    """RS of finite arrays of shape (point,), with weights that sum to one."""
    cost, _ = scores.ar_cost(errors, sigma, weights, 0.0)  # at β = 0 the cost is RS′
    return float(cost) - scores.RS_CONSTANT


def _ar_cost(beta: float | None, errors: Array, sigma: Array, weights: Array) -> float:
    """AR of finite arrays of shape (point,), with weights that sum to one."""
    if beta is None:
        beta = scores.automatic_beta(errors, weights)
    cost, _ = scores.ar_cost(errors, sigma, weights, beta)
    return float(cost)


def _score_valid_points(score: Callable[..., float], *arrays: Array) -> float:
    """Apply ``score`` to the points that have an error, a σ and some weight; NaN if none do.

    ``arrays`` are the errors, σ and the weights, which broadcast together (any shape).
    """
    errors, sigma, weights = (array.ravel() for array in np.broadcast_arrays(*arrays))
    if (sigma <= 0).any():
        raise ValueError(f"sigma must be positive here, but goes down to {np.nanmin(sigma):g}.")
    if (weights < 0).any():
        raise ValueError(f"weights must not be negative, but go down to {np.nanmin(weights):g}.")
    is_valid = np.isfinite(errors + sigma) & (weights > 0)
    if not is_valid.any():
        return np.nan
    return score(errors[is_valid], sigma[is_valid], weights[is_valid] / weights[is_valid].sum())


def _reduce(
    score: Callable[..., float],
    name: str,
    errors: Values,
    sigma: Values,
    weights: Values | None,
    dims: Names | None,
) -> Any:
    """Reduce the user's arguments over ``dims`` by ``score``, and call the result ``name``."""
    arrays, is_labelled = _as_data_arrays(errors, sigma, 1.0 if weights is None else weights)
    if not any(array.chunks for array in arrays):
        sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
        require_room(sizes, _BYTES_PER_POINT)
    arrays = list(xr.broadcast(*arrays))
    pooled_dims = chosen_dims(dims, arrays[0].dims)
    # Ranks need all the pooled points in one chunk.
    single_chunk = dict.fromkeys(pooled_dims, -1)
    result = xr.apply_ufunc(
        partial(_score_valid_points, score),
        *(array.chunk(single_chunk) if array.chunks else array for array in arrays),
        input_core_dims=[pooled_dims] * 3,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    )
    if is_labelled:
        return named_result(result, name, name.replace("_", " "), None)
    return result.values if result.ndim else float(result)


def _as_data_arrays(*arguments: Values) -> tuple[list[xr.DataArray], bool]:
    """Clean the errors, σ and any weights, and match their labels and units.

    Returns the arrays, and whether any argument was a DataArray. A plain array is paired by
    position with the first DataArray. If there is none, the dimensions are the axis numbers.
    """
    template = next((item for item in arguments if isinstance(item, xr.DataArray)), None)
    plain_shapes = [np.shape(item) for item in arguments if not isinstance(item, xr.DataArray)]
    dims: tuple[Hashable, ...]
    if template is None:
        shape = np.broadcast_shapes(*plain_shapes)
        dims = tuple(range(len(shape)))
    else:
        shape = template.shape
        dims = template.dims

    arrays: list[xr.DataArray] = []
    for index, argument in enumerate(arguments):
        array = argument if isinstance(argument, xr.DataArray) else _label(argument, shape, dims)
        for earlier in arrays:
            array = match_to_labels(array, earlier, "sigma and weights")
        array = numeric_argument(xr.Dataset(), array, "values", ["duration"])
        if index == 0:  # the errors
            error_units = value_units(array.variable)
            warn_of_unsurveyed_errors(array)
        elif index == 1:  # σ
            array = convert_pint_units(array, error_units, is_difference=True)
            check_units("sigma", value_units(array.variable), error_units, "in the errors")
        arrays.append(cleaned_errors(array))
    return arrays, template is not None


def _label(argument: ArrayLike, shape: tuple[int, ...], dims: tuple[Hashable, ...]) -> xr.DataArray:
    """Broadcast a plain array to ``shape`` by NumPy's rules, and name its axes ``dims``."""
    values = Cleaner("values").numbers(plain_values(argument))
    trailing_sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in trailing_sizes):
        raise ValueError(f"An array of shape {values.shape} cannot be paired with {shape}.")
    return xr.DataArray(np.broadcast_to(values, shape), dims=dims)
