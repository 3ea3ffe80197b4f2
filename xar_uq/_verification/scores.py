"""The public scores, for arrays and DataArrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._arguments.arrays import in_units, numeric_argument
from xar_uq._arguments.matching import matched
from xar_uq._base.arrays import Array
from xar_uq._base.checks import checked_beta
from xar_uq._chunks.tiling import require_room
from xar_uq._maths import scores
from xar_uq._samples.errors.symptoms import glance_at
from xar_uq._values.cf.attributes import as_difference
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import check_units, value_units
from xar_uq._values.lookup import Names, chosen_dims, labelled
from xar_uq._values.pointwise import apply, cleaned_errors
from xar_uq._values.unwrapping import plain_values

Values = ArrayLike | xr.DataArray


@overload
def crps(errors: xr.DataArray, sigma: Values) -> xr.DataArray: ...
@overload
def crps(errors: Values, sigma: Values) -> Any: ...
def crps(errors: Values, sigma: Values) -> Any:
    """Return the Gaussian CRPS of each point, which is |error| where σ is 0.

    With η = ε/(√2 σ), CRPS = ε·erf(η) + σ·(√(2/π)·exp(−η²) − 1/√π).

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.crps([0.0, -2.0], [1.0, 0.0]).round(4)
    array([0.2337, 2.    ])
    """
    arrays, is_labelled = _as_labelled(errors, sigma)
    result = apply(_checked_crps, *arrays)
    if not is_labelled:
        return result.values[()]
    given = (value_units(a.variable) for a in (errors, sigma) if isinstance(a, xr.DataArray))
    return as_difference(labelled(result, "crps", "CRPS", next(filter(None, given), None)))


def reliability_score(
    errors: Values, sigma: Values, dims: Names | None = None, *, weights: Values | None = None
) -> Any:
    """Return RS = ∫ (Φ(y) − C(y))² dy, which is 0 for perfectly Gaussian standardised errors.

    C is the empirical distribution of η = ε/(√2 σ), and Φ(y) = (1 + erf y)/2.

    Parameters
    ----------
    errors, sigma : array_like or xarray.DataArray
        Points where either is missing are left out. σ must be positive.
    dims : str or sequence of str, optional
        The dimensions to reduce, by default all; axis numbers for plain arrays.
    weights : array_like or xarray.DataArray, optional

    Examples
    --------
    >>> import numpy as np, xar_uq
    >>> errors = np.random.default_rng(0).normal(0, 2, 10_000)
    >>> bool(xar_uq.reliability_score(errors, 2) < 0.001 < xar_uq.reliability_score(errors, 1))
    True
    """
    return _reduced(_reliability, "reliability_score", errors, sigma, weights, dims)


def ar_cost(
    errors: Values,
    sigma: Values,
    dims: Names | None = None,
    beta: float | None = None,
    *,
    weights: Values | None = None,
) -> Any:
    """Return AR = β·mean(CRPS) + (1 − β)·RS′, where RS′ = RS + 1/√(2π).

    By default β = RS′min/(CRPSmin + RS′min), with CRPSmin = 0.5949·mean|ε|. The other
    arguments are those of `reliability_score`.

    Examples
    --------
    >>> import xar_uq
    >>> round(xar_uq.ar_cost([0.0, 0.0], 1.0, beta=1), 4)
    0.2337
    """
    return _reduced(partial(_ar, checked_beta(beta)), "ar_cost", errors, sigma, weights, dims)


def _checked_crps(errors: Array, sigma: Array) -> Array:
    if (sigma < 0).any():
        raise ValueError(f"sigma must not be negative, but goes down to {np.nanmin(sigma):g}.")
    return scores.crps(errors, sigma)


def _reliability(errors: Array, sigma: Array, weights: Array) -> float:
    return float(scores.ar_cost(errors, sigma, weights, 0.0)[0]) - scores.RS_CONSTANT


def _ar(beta: float | None, errors: Array, sigma: Array, weights: Array) -> float:
    beta = scores.automatic_beta(errors, weights) if beta is None else beta
    return float(scores.ar_cost(errors, sigma, weights, beta)[0])


def _on_valid_points(score: Callable[..., float], *arrays: Array) -> float:
    errors, sigma, weights = (array.ravel() for array in np.broadcast_arrays(*arrays))
    if (sigma <= 0).any():
        raise ValueError(f"sigma must be positive here, but goes down to {np.nanmin(sigma):g}.")
    if (weights < 0).any():
        raise ValueError(f"weights must not be negative, but go down to {np.nanmin(weights):g}.")
    valid = np.isfinite(errors + sigma) & (weights > 0)
    if not valid.any():
        return np.nan
    return score(errors[valid], sigma[valid], weights[valid] / weights[valid].sum())


def _reduced(
    score: Callable[..., float],
    name: str,
    errors: Values,
    sigma: Values,
    weights: Values | None,
    dims: Names | None,
) -> Any:
    arrays, is_labelled = _as_labelled(errors, sigma, 1.0 if weights is None else weights)
    if not any(array.chunks for array in arrays):
        require_room({dim: size for a in arrays for dim, size in a.sizes.items()}, 80)
    arrays = list(xr.broadcast(*arrays))
    pooled = chosen_dims(dims, arrays[0].dims)
    result = xr.apply_ufunc(
        partial(_on_valid_points, score),
        *(a.chunk(dict.fromkeys(pooled, -1)) if a.chunks else a for a in arrays),
        input_core_dims=[pooled] * 3,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    )
    if is_labelled:
        return labelled(result, name, name.replace("_", " "), None)
    return result.values if result.ndim else float(result)


def _as_labelled(*given: Values) -> tuple[list[xr.DataArray], bool]:
    """Clean the arguments and match their labels. A plain array is paired by position."""
    like = next((item for item in given if isinstance(item, xr.DataArray)), None)
    plain = [np.shape(item) for item in given if not isinstance(item, xr.DataArray)]
    shape = np.broadcast_shapes(*plain) if like is None else like.shape
    dims = tuple(range(len(shape))) if like is None else like.dims
    arrays: list[xr.DataArray] = []
    for item in given:
        if not isinstance(item, xr.DataArray):
            values = Cleaner("values").numbers(plain_values(item))
            if values.ndim > len(shape) or any(
                a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)
            ):
                raise ValueError(f"An array of shape {values.shape} cannot be paired with {shape}.")
            item = xr.DataArray(np.broadcast_to(values, shape), dims=dims)
        for earlier in arrays:
            item = matched(item, earlier, "sigma and weights")
        item = numeric_argument(xr.Dataset(), item, "values", ["duration"])
        if not arrays:
            units = value_units(item.variable)
            glance_at(item)
        elif len(arrays) == 1:
            item = in_units(item, units, is_difference=True)
            check_units("sigma", value_units(item.variable), units, "in the errors")
        arrays.append(cleaned_errors(item))
    return arrays, like is not None
