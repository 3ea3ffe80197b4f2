"""Find the errors on which to score a rival model, the one passed as ``verify(against=...)``.

Errors are observed − forecast. Two models of one deterministic forecast share their errors. Models
of two forecasts, such as two versions of a code, share only the observations, so the rival's own
errors must be found in the Dataset or computed from it. Which case holds is decided from what each
model remembers of its training data.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.errors import quoted_list, warn
from xar_uq._chunks.windows import read_evenly_spaced
from xar_uq._forecast.pairing import checked_errors, error_source_for
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._roles.role import Role
from xar_uq._samples.errors.sign import TEXT_ROUNDING_SHARE
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.pointwise import apply_pointwise, cleaned

_COMPARED_POINTS = 2000  # at which two models' observations are checked to be the same
_REMEDY = "Fit each model with forecast='<its name>', or on errors that the Dataset holds by name."


class VerifiedModel(NamedTuple):
    """The model that is verified, and the data that it is verified on."""

    predictor: Predictor  # the fitted model
    ds: xr.Dataset
    errors: Errors  # on the model's scale, after any transform
    observed: xr.DataArray | None  # the clean observations, if the model knows their variable
    forecast: object  # the deterministic forecast as it was passed to verify, or None

    @property
    def knows_observations(self) -> bool:
        """Whether the forecast is known, so that the errors give the observations."""
        return self.forecast is not None or self.predictor.schema.target.forecast is not None

    def observations(self) -> xr.DataArray:
        """The observations as they were read, or else as forecast + error."""
        if self.observed is not None:
            return self.observed
        if not self.knows_observations:
            raise ValueError(
                "To score what was passed as against, verify needs the observations, and so the "
                "deterministic forecast too: forecast='<its name>'."
            )
        target = self.predictor.schema.target
        forecast = target.forecast if self.forecast is None else self.forecast
        _, clean_forecast = target.forecast_values(self.ds, forecast, self.errors.array)
        return apply_pointwise(
            np.add, cleaned(self.errors.array, self.errors.cleaner), clean_forecast
        )


class RivalErrors(NamedTuple):
    """The rival model's errors on its own scale, and what its distribution needs beside them."""

    errors: Errors
    forecast: object = None  # if it is not the forecast that the rival knows by name
    observed: xr.DataArray | None = None  # if the rival knows their variable


class _ErrorOrigin(NamedTuple):
    """What a model remembers of where its training errors came from, strongest evidence first.

    A field is None if the model does not know it.
    """

    forecast: Hashable  # the name of the deterministic forecast
    terms: tuple[Hashable, ...] | None  # the two variables whose difference the errors were
    name: Hashable  # the name of the errors' own variable

    @classmethod
    def of(cls, predictor: Predictor) -> Self:
        """Read the names from a fitted model."""
        schema = predictor.schema
        target = schema.target
        terms = schema.terms if target.observed is None else (target.observed, target.forecast)
        name = next(iter(schema.roles.names_with([Role.ERRORS])), None)
        return cls(target.forecast, tuple(terms) if terms else None, name)

    def matches(self, other: Self) -> bool | None:
        """Whether the errors were the same, by the first field that both know; or else None."""
        for first, second in zip(self, other, strict=True):
            if first is not None and second is not None:
                return first == second
        return None


def rival_errors(rival: Predictor, verified: VerifiedModel) -> RivalErrors:
    """The rival model's own errors against the verified model's observations.

    If those cannot be found, this raises where the two models' errors evidently differ. Where
    nothing is known either way, it warns and takes them to be the same.
    """
    if rival.schema.target.observed is not None:
        return _errors_of_calibrated(rival, verified)
    verified_origin = _ErrorOrigin.of(verified.predictor)
    rival_origin = _ErrorOrigin.of(rival)
    is_same = verified_origin.matches(rival_origin)
    if is_same or _have_same_training_errors(rival, verified.predictor):
        return _shared_errors(verified)
    if rival_origin.name == verified_origin.name:  # here it names the verified model's errors
        rival_origin = rival_origin._replace(name=None)
    if errors := _look_up_errors(rival, rival_origin, verified):
        return RivalErrors(errors)
    # Training errors that differ over as many rows suggest two forecasts of one record.
    if is_same is False or rival.rows_usable == verified.predictor.rows_usable:
        raise ValueError(_missing_errors_message(rival_origin, verified))
    warn(
        "It is not known whether the other model was fitted on errors of the same forecast. It was "
        f"scored on {verified.errors.cleaner.name!r}, which is wrong if it was not. {_REMEDY}"
    )
    return _shared_errors(verified)


def _errors_of_calibrated(rival: Predictor, verified: VerifiedModel) -> RivalErrors:
    """The errors of a rival from ``calibrate``, which knows its observations and its forecast."""
    target = rival.schema.target
    if verified.observed is not None:
        observed = target.screened(verified.observed)
    else:
        observed = target.observations(verified.ds)
        if verified.knows_observations:
            _require_same_observations(observed, verified)
    return RivalErrors(_as_errors(target.errors_of(verified.ds, observed)), observed=observed)


def _require_same_observations(rival_observed: xr.DataArray, verified: VerifiedModel) -> None:
    """Raise if, at most of a sample of points, the two models' observations clearly differ."""
    errors = cleaned(verified.errors.array, verified.errors.cleaner)
    if not set(rival_observed.dims) <= set(errors.dims):
        return  # which is refused later, with the dimension's name
    variables = [array.variable for array in (errors, verified.observations(), rival_observed)]
    error_sample, verified_sample, rival_sample = read_evenly_spaced(variables, _COMPARED_POINTS)
    period = verified.predictor.schema.target.period
    differences = np.abs(wrapped(verified_sample - rival_sample, period))
    has_both = np.isfinite(differences)
    usual_error = np.abs(error_sample[has_both]).mean() if has_both.any() else math.inf
    is_beyond_rounding = differences > TEXT_ROUNDING_SHARE * usual_error
    if is_beyond_rounding.sum() > has_both.sum() / 2:
        raise ValueError(
            f"The other model forecasts {rival_observed.name!r}, which is not the forecast plus "
            f"{verified.errors.cleaner.name!r}. Compare models of one quantity, in the same units."
        )


def _have_same_training_errors(first: Predictor, second: Predictor) -> bool:
    """Compare each group's best constant σ, which depends on nothing but the training errors."""
    first_sigmas, second_sigmas = (
        [pipeline.skill.constant_sigma for pipeline in predictor.pipelines if pipeline]
        for predictor in (first, second)
    )
    if len(first_sigmas) != len(second_sigmas):
        return False
    return np.allclose(first_sigmas, second_sigmas, rtol=1e-9, atol=0)


def _shared_errors(verified: VerifiedModel) -> RivalErrors:
    """The errors of the verified model's forecast, in the observation's units."""
    if verified.observed is None:
        return RivalErrors(verified.errors, verified.forecast)
    target = verified.predictor.schema.target
    forecast = target.deterministic_forecast(verified.ds, scaled=False)
    return RivalErrors(_subtract(verified.observed, forecast, target.period), forecast)


def _look_up_errors(
    rival: Predictor, origin: _ErrorOrigin, verified: VerifiedModel
) -> Errors | None:
    """Find the rival's errors in the Dataset: from its forecast, their two terms, or their name."""
    ds = verified.ds
    target = rival.schema.target
    if origin.forecast in ds.variables and verified.knows_observations:
        _, forecast = target.forecast_values(ds, origin.forecast, verified.errors.array)
        return _subtract(verified.observations(), forecast, target.period)
    if origin.terms and all(name in ds.variables for name in origin.terms):
        first, second = (
            target.read_values(ds, name, "term of the errors") for name in origin.terms
        )
        return _subtract(first, second, target.period)
    if origin.name in ds.variables:
        return checked_errors(error_source_for(rival, ds, origin.name))
    return None


def _subtract(observed: xr.DataArray, forecast: xr.DataArray, period: float | None) -> Errors:
    """Observed − forecast, taken the short way round if the quantity has a ``period``."""
    differences = apply_pointwise(np.subtract, observed, forecast)
    differences = apply_pointwise(partial(wrapped, period=period), differences)
    return _as_errors(differences.rename("errors").assign_attrs(observed.attrs))


def _as_errors(errors: xr.DataArray) -> Errors:
    """Wrap computed errors, which declare no fill values and have no name in the Dataset."""
    return Errors(errors, Cleaner(str(errors.name)), [])


def _missing_errors_message(origin: _ErrorOrigin, verified: VerifiedModel) -> str:
    """Say what the Dataset would need for a rival whose errors have this ``origin``."""
    remedies = []
    if origin.name is not None:
        remedies.append(f"its errors as {origin.name!r}")
    if origin.terms:
        remedies.append(f"the terms of its errors, {quoted_list(origin.terms)}")
    if origin.forecast is not None:
        remedies.append(f"its forecast {origin.forecast!r}, and name this model's in forecast=")
    remedy = f"Give the Dataset {'; or '.join(remedies)}." if remedies else _REMEDY
    return (
        f"The other model was fitted on other errors than {verified.errors.cleaner.name!r}, and "
        f"must be scored on its own. {remedy}"
    )
