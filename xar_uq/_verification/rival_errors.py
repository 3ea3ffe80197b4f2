"""Find the errors on which another model is to be scored, beside those that `verify` was given.

Two models of one deterministic forecast share their errors. Models of two forecasts, such as two
versions of a code, share only the observations.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.errors import listing, warn
from xar_uq._chunks.windows import spread_over
from xar_uq._forecast.pairing import checked_errors, source_for
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._roles.role import Role
from xar_uq._samples.errors.sign import ROUNDED
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.pointwise import apply, cleaned

_COMPARED_POINTS = 2000
_REMEDY = "Fit each model with forecast='<its name>', or on errors that the Dataset holds by name."


class Verified(NamedTuple):
    """The model that is verified, and what it is verified on."""

    predictor: Predictor
    ds: xr.Dataset
    errors: Errors  # on the model's scale
    observed: xr.DataArray | None  # if the model knows their variable
    forecast: object  # as it was passed to verify

    @property
    def knows_observations(self) -> bool:
        return self.forecast is not None or self.predictor.schema.target.forecast is not None

    def observations(self) -> xr.DataArray:
        if self.observed is not None:
            return self.observed
        if not self.knows_observations:
            raise ValueError(
                "To score what was passed as against, verify needs the observations, and so the "
                "deterministic forecast too: forecast='<its name>'."
            )
        target = self.predictor.schema.target
        forecast = target.forecast if self.forecast is None else self.forecast
        values = target.forecast_values(self.ds, forecast, self.errors.array)[1]
        return apply(np.add, cleaned(self.errors.array, self.errors.cleaner), values)


class RivalErrors(NamedTuple):
    """The other model's errors on its own scale, and what its distribution needs beside them."""

    errors: Errors
    forecast: object = None  # if it is not the one that the other model knows by name
    observed: xr.DataArray | None = None  # if the other model knows their variable


class _Origin(NamedTuple):
    """What a model remembers of where its training errors came from."""

    forecast: Hashable
    terms: tuple[Hashable, ...] | None  # the two variables whose difference the errors were
    name: Hashable

    @classmethod
    def of(cls, predictor: Predictor) -> Self:
        schema, target = predictor.schema, predictor.schema.target
        terms = schema.terms if target.observed is None else (target.observed, target.forecast)
        name = next(iter(schema.roles.having([Role.ERRORS])), None)
        return cls(target.forecast, tuple(terms) if terms else None, name)

    def matches(self, other: Self) -> bool | None:
        """Whether the errors were the same, by the surest evidence that both models have."""
        for first, second in zip(self, other, strict=True):
            if first is not None and second is not None:
                return first == second
        return None


def rival_errors(rival: Predictor, verified: Verified) -> RivalErrors:
    """The other model's own errors against the same observations."""
    if rival.schema.target.observed is not None:
        return _of_calibrated(rival, verified)
    own_origin, origin = _Origin.of(verified.predictor), _Origin.of(rival)
    is_same = own_origin.matches(origin)
    if is_same or _have_one_sample(rival, verified.predictor):
        return _shared(verified)
    if origin.name == own_origin.name:  # then it names the verified model's errors here
        origin = origin._replace(name=None)
    if errors := _looked_up(rival, origin, verified):
        return RivalErrors(errors)
    if is_same is False or rival.rows_usable == verified.predictor.rows_usable:
        raise ValueError(_why_unknown(origin, verified))
    warn(
        "It is not known whether the other model was fitted on errors of the same forecast. It was "
        f"scored on {verified.errors.cleaner.name!r}, which is wrong if it was not. {_REMEDY}"
    )
    return _shared(verified)


def _of_calibrated(rival: Predictor, verified: Verified) -> RivalErrors:
    target = rival.schema.target
    if verified.observed is not None:
        observed = target.screened(verified.observed)
    else:
        observed = target.observations(verified.ds)
        if verified.knows_observations:
            _require_same_observations(observed, verified)
    return RivalErrors(_computed(target.errors_of(verified.ds, observed)), observed=observed)


def _require_same_observations(observed: xr.DataArray, verified: Verified) -> None:
    errors = cleaned(verified.errors.array, verified.errors.cleaner)
    if not set(observed.dims) <= set(errors.dims):
        return  # which is refused later, with the dimension's name
    variables = [array.variable for array in (errors, verified.observations(), observed)]
    errors_sample, first, second = spread_over(variables, _COMPARED_POINTS)
    differences = np.abs(wrapped(first - second, verified.predictor.schema.target.period))
    is_known = np.isfinite(differences)
    usual_error = np.abs(errors_sample[is_known]).mean() if is_known.any() else math.inf
    if (differences > ROUNDED * usual_error).sum() > is_known.sum() / 2:
        raise ValueError(
            f"The other model forecasts {observed.name!r}, which is not the forecast plus "
            f"{verified.errors.cleaner.name!r}. Compare models of one quantity, in the same units."
        )


def _have_one_sample(first: Predictor, second: Predictor) -> bool:
    """The best constant σ depends on nothing but the training errors, and so identifies them."""
    ours, theirs = (
        [pipeline.skill.constant_sigma for pipeline in predictor.pipelines if pipeline]
        for predictor in (first, second)
    )
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=0)


def _shared(verified: Verified) -> RivalErrors:
    """The errors of the verified model's forecast, in the observation's units."""
    target = verified.predictor.schema.target
    if verified.observed is None:
        return RivalErrors(verified.errors, verified.forecast)
    forecast = target.centre(verified.ds, scaled=False)
    return RivalErrors(_difference(verified.observed, forecast, target.period), forecast)


def _looked_up(rival: Predictor, origin: _Origin, verified: Verified) -> Errors | None:
    """From the other model's forecast, the terms of its errors, or their name."""
    ds, target = verified.ds, rival.schema.target
    if origin.forecast in ds.variables and verified.knows_observations:
        forecast = target.forecast_values(ds, origin.forecast, verified.errors.array)[1]
        return _difference(verified.observations(), forecast, target.period)
    if origin.terms and all(name in ds.variables for name in origin.terms):
        first, second = (target.values(ds, name, "term of the errors") for name in origin.terms)
        return _difference(first, second, target.period)
    if origin.name in ds.variables:
        return checked_errors(source_for(rival, ds, origin.name))
    return None


def _difference(observed: xr.DataArray, forecast: xr.DataArray, period: float | None) -> Errors:
    differences = apply(partial(wrapped, period=period), apply(np.subtract, observed, forecast))
    return _computed(differences.rename("errors").assign_attrs(observed.attrs))


def _computed(errors: xr.DataArray) -> Errors:
    return Errors(errors, Cleaner(str(errors.name)), [])


def _why_unknown(origin: _Origin, verified: Verified) -> str:
    remedies = []
    if origin.name is not None:
        remedies.append(f"its errors as {origin.name!r}")
    if origin.terms:
        remedies.append(f"the terms of its errors, {listing(origin.terms)}")
    if origin.forecast is not None:
        remedies.append(f"its forecast {origin.forecast!r}, and name this model's in forecast=")
    remedy = f"Give the Dataset {'; or '.join(remedies)}." if remedies else _REMEDY
    return (
        f"The other model was fitted on other errors than {verified.errors.cleaner.name!r}, and "
        f"must be scored on its own. {remedy}"
    )
