"""Advise on observations that pile up on a bound, come in steps, or span decades.

A model that was fitted on errors alone never saw the observations, and so cannot know that they
are censored (as rain is at zero), rounded, or best modelled in logarithms. After a report is made,
this module rebuilds a sample of the observations as forecast + error, looks for those three
patterns, and adds a sentence to the report's summary. It changes no score.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.arrays import Array
from xar_uq._chunks.windows import sample_windows
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE, Bounds
from xar_uq._maths.distributions.levels import Levels, simplest_number
from xar_uq._maths.extremes import MOST_OUTLIERS
from xar_uq._samples.errors.sign import find_error_terms
from xar_uq._values.categories import with_nan
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.unwrapping import unwrapped

_MIN_MASS_SHARE = 0.02  # of the observations, in a point mass that matters
_MAX_CANDIDATES = 24  # variables that are tried as the forecast, which bounds the time taken
_MIN_POINTS_FOR_GROWTH = 100
_MIN_ERROR_GROWTH = 2.5  # from the lowest quarter of the forecasts to the highest
# Errors count as proportional to the forecast if they grow as a power of it between these.
_MIN_POWER = 0.6
_MAX_POWER = 1.7


class _PointMass(NamedTuple):
    """A value that many observations share."""

    value: float
    share: float  # of the observations


def advice_on_observations(
    ds: xr.Dataset, errors: Errors, forecast: Hashable, bounds: Bounds
) -> list[str]:
    """Sentences of advice, from a sample of a few thousand points.

    Parameters
    ----------
    ds : xarray.Dataset
        The data that were verified.
    errors : Errors
        Observed − forecast.
    forecast : hashable or None
        The forecast's name. If ``ds`` has no such variable, its numeric variables are tried.
    bounds : Bounds
        The model's bounds, which are infinite where it has none.
    """
    candidates = dict(_forecast_candidates(ds, errors, forecast))
    if not candidates:
        return []
    raw_errors, *raw_forecasts = next(sample_windows([errors.array.variable, *candidates.values()]))
    error_sample = with_nan(errors.cleaner, raw_errors)
    forecast_samples = {
        name: with_nan(Cleaner.of(str(name), variable), raw)
        for (name, variable), raw in zip(candidates.items(), raw_forecasts, strict=True)
    }

    sentences = []
    if sentence := _advice_on_point_masses(forecast_samples, error_sample, forecast, bounds):
        sentences.append(sentence)

    terms = find_error_terms(ds, errors)  # (observed, forecast), if the errors are their difference
    if forecast in forecast_samples:
        names = [forecast]
    elif terms:
        names = [terms[1]]
    else:
        names = list(forecast_samples)
    proportional = (
        name
        for name in names
        if name in forecast_samples and _are_proportional(forecast_samples[name], error_sample)
    )
    if name := next(proportional, None):
        sentences.append(
            f"The errors grow with {name!r}, as those of a quantity that spans decades do. "
            "xar_uq.calibrate(ds, observed, forecast) tries a logarithm, and keeps your units."
        )
    return sentences


def _forecast_candidates(
    ds: xr.Dataset, errors: Errors, forecast: Hashable
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """The named forecast, or else the numeric variables that could be the forecast."""
    # The errors are in the Dataset's label order already, so nothing needs aligning.
    names = [forecast] if forecast in ds.variables else list(ds.data_vars)[:_MAX_CANDIDATES]
    for name in names:
        variable = ds.variables[name]
        if name not in errors.names and set(variable.dims) <= set(errors.array.dims):
            variable = unwrapped(variable)
            if variable.dtype != object and kind_of(variable) == "number":
                yield name, variable


def _are_proportional(forecasts: Array, errors: Array) -> bool:
    """Whether the errors of a positive quantity are about in proportion to its forecast.

    The two arrays have the same units and the same shape (any), and may hold NaN.
    """
    is_usable = np.isfinite(forecasts + errors) & (forecasts > 0)
    forecasts, errors = forecasts[is_usable], errors[is_usable]
    if errors.size < _MIN_POINTS_FOR_GROWTH:
        return False
    if (forecasts + errors < -1e-6 * forecasts).any():  # an observation is negative
        return False
    lowest_quarter, *_, highest_quarter = np.array_split(forecasts.argsort(), 4)

    def growth_of(values: Array) -> Array:
        return np.median(values[highest_quarter]) / (np.median(values[lowest_quarter]) + 1e-300)

    forecast_growth = growth_of(forecasts)
    error_growth = growth_of(np.abs(errors))
    return bool(
        error_growth > _MIN_ERROR_GROWTH
        and forecast_growth**_MIN_POWER < error_growth < forecast_growth**_MAX_POWER
    )


def _advice_on_point_masses(
    candidates: dict[Hashable, Array], errors: Array, forecast: Hashable, bounds: Bounds
) -> str | None:
    """Advice on a bound or on steps, from the first candidate forecast that reveals either.

    Each of the ``candidates`` has the shape (any) of the ``errors``, and both may hold NaN.
    ``forecast`` is the true forecast's name, or None if that is not known.
    """
    for name, forecasts in candidates.items():
        is_valid = np.isfinite(forecasts + errors)
        valid_forecasts, valid_errors = forecasts[is_valid], errors[is_valid]
        is_guess = name != forecast
        if advice := _advice_on_bounds(name, valid_forecasts, valid_errors, bounds, is_guess):
            return advice
        # If the errors came in steps themselves, any variable in steps would pass as the forecast.
        are_continuous = np.unique(valid_errors).size > valid_errors.size / 2
        if (
            forecast is None
            and are_continuous
            and Levels.seen_in(valid_forecasts + valid_errors, valid_errors)
        ):
            return (
                f"If {name!r} is the forecast, the observations come in steps. Fit with "
                f"forecast={name!r}, so that each step gets its own chance."
            )
    return None


def _advice_on_bounds(
    name: Hashable, forecasts: Array, errors: Array, bounds: Bounds, is_guess: bool
) -> str | None:
    """Suggest a bound at each end where observations pile up and the model has no bound yet.

    ``forecasts`` and ``errors`` are finite, of shape (point,). ``name`` is that of the forecasts,
    and ``is_guess`` says whether they may not be the true ones.
    """
    ends: list[float | None] = [end if np.isfinite(end) else None for end in map(float, bounds)]
    shares = {}
    for side, (word, sign) in enumerate([("least", 1), ("greatest", -1)]):
        mass = _mass_at_minimum(sign * forecasts, sign * errors, is_guess=is_guess)
        if mass and ends[side] is None:
            ends[side] = sign * mass.value + 0.0  # adding zero turns −0 into 0
            shares[word] = mass.share
    if not shares:
        return None
    low, high = (None if end is None else f"{end:.15g}" for end in ends)
    return (
        f"{sum(shares.values()):.0%} of observations equal their {' or '.join(shares)} value. "
        f"If that is a bound, fit with forecast={name!r}, bounds=({low}, {high})."
    )


def _mass_at_minimum(forecasts: Array, errors: Array, *, is_guess: bool) -> _PointMass | None:
    """The point mass on the least observation, allowing for rounding, if there is one.

    ``forecasts`` and ``errors`` are finite, of shape (point,). If the forecasts are only a guess,
    several different ones must lead to that observation.
    """
    if not errors.size:
        return None
    observed = forecasts + errors
    rounding = FLOAT32_TOLERANCE * (np.abs(forecasts) + np.abs(errors))
    is_least = observed - rounding <= (observed + rounding).min()
    is_common = is_least.sum() > max(MOST_OUTLIERS, _MIN_MASS_SHARE * is_least.size)
    if not is_common or is_least.all():
        return None
    if is_guess and not np.ptp(forecasts[is_least]):
        return None
    least = float(np.median(observed[is_least]))
    tolerance = float(np.median(rounding[is_least])) / 3
    return _PointMass(simplest_number(least, tolerance), float(is_least.mean()))
