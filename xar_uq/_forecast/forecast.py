"""A probabilistic forecast: a centre, a spread and a shape at every point."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xar_uq._base.arrays import Array
from xar_uq._base.checks import whole_number
from xar_uq._base.errors import unknown_name_error
from xar_uq._base.markup import html_table
from xar_uq._forecast import hindcast, members
from xar_uq._forecast.draws import independent_levels, require_room
from xar_uq._forecast.joint import ScenarioSampler
from xar_uq._forecast.operands import Operands
from xar_uq._forecast.pairing import named
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.directions import Circle
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.hashing import PIT_STREAM
from xar_uq._roles.arranging import Arrangement
from xar_uq._samples.errors import sign
from xar_uq._samples.schema import Points
from xar_uq._stages.contract.links import LinkChain
from xar_uq._stages.point_masses import PointMassValues
from xar_uq._stages.rounding import Rounding
from xar_uq._values.cf.attributes import (
    CONVENTIONS,
    as_difference,
    file_attributes,
    flagged,
    scale_attributes,
)
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.durations import dates_at
from xar_uq._values.kinds import units_of, value_units
from xar_uq._values.lookup import free_name, labelled
from xar_uq._values.pointwise import apply

Values = ArrayLike | xr.DataArray
Picker = Callable[[xr.Variable], xr.Variable]
_LEVELS = np.arange(1, 100) / 100


class Quantity(NamedTuple):
    """What kind of quantity is forecast."""

    dated: bool  # its values are dates, which are held as hours since 1970
    shape: str  # as it was asked for in fitting
    units: str | None  # of the observations
    error_units: str | None  # of their differences
    bounds: Bounds  # in the observation's units
    arranged: Arrangement  # as the Dataset was, and as any observations must be
    value_attrs: dict[str, Any]  # of values in the observation's units, beyond those units
    georeference: Georeference


class PointParameters(NamedTuple):
    """The arguments of `LinkChain.at`, labelled."""

    groups: xr.DataArray
    forecast: xr.DataArray
    parameters: dict[str, xr.DataArray]


class Forecast:
    """The distribution of the observed value at each point, from `SigmaModel.predict`.

    Every method is lazy if the data are. An argument may be a number, a list (which becomes a
    new dimension), a DataArray, or a NumPy array of exactly the shape of `mu`.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.G(5000)
    >>> forecast = ds.aruq.fit("error", inputs="x").predict(ds, "forecast")
    >>> low, high = forecast.interval(0.9)
    >>> round(float(((low < ds.observed) & (ds.observed < high)).mean()), 1)
    0.9
    """

    def __init__(
        self,
        mu: xr.DataArray,
        sigma: xr.DataArray,
        links: LinkChain,
        located: PointParameters,
        scale: Quantity,
        joint: ScenarioSampler | None,
        support: Callable[[], xr.DataArray],
        /,
    ) -> None:
        self._mu, self._sigma, self._links = mu, sigma, links
        self._located, self._scale, self._joint = located, scale, joint
        self._operands, self._support = (
            Operands(labelled(mu, "mu", "", scale.units), scale.dated, scale.arranged),
            support,
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._mu.sizes.items())
        units = f" in {self._units}" if self._units else ""
        bounds = ", from {:g} to {:g}".format(*self._bounds) if self._bounds else ""
        units += f", on the {scale.name} scale" if (scale := self._links.transform) else ""
        return f"<xar_uq.Forecast ({sizes}), {self._scale.shape.title()}{bounds}{units}>"

    def _repr_html_(self) -> str:
        bounds = self._bounds
        lines = {
            "points": " × ".join(f"{d} ({size})" for d, size in self._mu.sizes.items()) or "one",
            "shape": self._scale.shape
            + ", with ties" * (PointMassValues in self._links.kinds)
            + ", in steps" * (Rounding in self._links.kinds),
            "bounds": "{:g} to {:g}".format(*bounds) if bounds else "none",
            "units": self._units or "not stated",
            "mu": _span(self.mu),
            "sigma": _span(self._sigma),
            "scenarios": "available" if self._joint else "need a fit with joint=True",
        }
        return html_table("xar_uq.Forecast", lines)

    @property
    def mu(self) -> xr.DataArray:
        """The deterministic forecast plus the learned centre. It may lie beyond any bounds.

        With a transform it is mapped back to the observation's units, and is near the median.
        """
        if transform := self._links.transform:
            values = apply(transform.backward, self._mu)
            mu = labelled(values, "mu", self._mu.attrs["long_name"], self._units)
            return mu.assign_attrs(self._scale.value_attrs)
        if turn := self._links.turn:
            return apply(turn.within, self._mu).rename("mu").assign_attrs(self._mu.attrs)
        return self._as_given(self._mu)

    @property
    def sigma(self) -> xr.DataArray:
        """The standard deviation; for an empirical shape, the scale that stretches it.

        With a transform it is on that scale.
        """
        return self._sigma

    @cached_property
    def mean(self) -> xr.DataArray:
        """The distribution's own mean, after its shape, bounds and transform."""
        return self._result("mean", "mean", "mean of the forecast", self._units)

    @cached_property
    def std(self) -> xr.DataArray:
        """The distribution's own standard deviation."""
        long_name = "standard deviation of the forecast"
        return as_difference(self._result("std", "std", long_name, self._scale.error_units))

    @cached_property
    def supported(self) -> xr.DataArray:
        """Whether there were training data near each point. Elsewhere the forecast is a guess."""
        found = self._support()
        values = apply(_second, self._mu, found, dtype=bool)
        return values.rename(found.name).assign_attrs(found.attrs)

    def quantile(self, q: Values) -> xr.DataArray:
        """Return the value that the observation stays below with probability ``q``."""
        levels = self._operands.probabilities(q, "quantile")
        return self._result("quantile", "value", "quantile of the forecast", self._units, levels)

    def interval(self, level: Values = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of the central interval that holds ``level``.

        For a direction it is the arc from the first up to the second, which may cross north.
        """
        half = self._operands.probabilities(level, "level") / 2
        low = self._result("quantile", "low", "low end of the interval", self._units, 0.5 - half)
        high = self._result("quantile", "high", "high end of the interval", self._units, 0.5 + half)
        return low, high

    def cdf(self, value: Values) -> xr.DataArray:
        """Return the probability that the observation is at most ``value``."""
        values = self._operands.values(value, "value")
        chances = self._result("cdf", "cdf", "probability of being at or below", None, values)
        return self._operands.with_threshold(chances, values)

    def pdf(self, value: Values) -> xr.DataArray:
        """Return the probability density at ``value``, per unit of the observation.

        It is the slope of `cdf`. Point masses, on a bound, a tie or a step, are not in it.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x").predict(ds, "forecast")
        >>> round(float((forecast.pdf(forecast.mu) * forecast.sigma).mean()), 4)  # 1 / √(2π)
        0.3989
        """
        values, units = self._operands.values(value, "value"), self._scale.error_units
        inverse_units = None if units in (None, "1") else f"1/({units})"
        density = self._result("pdf", "pdf", "probability density", inverse_units, values)
        return as_difference(density)

    def exceedance(self, threshold: Values) -> xr.DataArray:
        """Return the probability that the observation is above ``threshold``.

        For the chance of falling below one, such as Dst under −100 nT, use `cdf`.
        """
        values, name = self._operands.values(threshold, "threshold"), "probability of being above"
        chances = self._result("exceedance", "exceedance", name, None, values)
        return self._operands.with_threshold(chances, values)

    def crps(self, observed: Values) -> xr.DataArray:
        """Return the CRPS of each observation."""
        values = self._operands.values(observed, "observed")
        return as_difference(self._result("crps", "crps", "CRPS", self._scale.error_units, values))

    def pit(self, observed: Values, seed: int = 0) -> xr.DataArray:
        """Return where each observation falls in its forecast, from 0 to 1.

        It is uniform if the forecast is right. On a bound, a tie or a step it is drawn at random
        from that value's share of the probability.
        """
        values, seed = self._operands.values(observed, "observed"), whole_number("seed", seed, 0)
        dim = free_name("draw", {*self._mu.dims})
        uniform = independent_levels(self._mu, dim, 1, (seed, PIT_STREAM)).squeeze(dim)
        return self._result("pit", "pit", "probability integral transform", None, values, uniform)

    def sel(self, indexers: Mapping[Any, Any] | None = None, **options: Any) -> "Forecast":
        """Return the forecast for some of the points, chosen by label as in xarray."""
        return self._part(lambda places: places.sel(indexers, **options))

    def isel(self, indexers: Mapping[Any, Any] | None = None, **options: Any) -> "Forecast":
        """Return the forecast for some of the points, chosen by position as in xarray."""
        return self._part(lambda places: places.isel(indexers, **options))

    def sample(self, n: int, seed: int = 0) -> xr.DataArray:
        """Return ``n`` draws, independent between points, along a new dimension.

        It is called ``sample``, or ``draw`` if the data already have that name.
        """
        count, seed = whole_number("n", n, 1), whole_number("seed", seed, 0)
        taken = {*self._mu.dims, *self._mu.coords}
        dim = next(name for name in ("sample", "draw", f"draw_{len(taken)}") if name not in taken)
        require_room(count, self._mu, 16, whole=True)
        levels = independent_levels(self._mu, dim, count, seed)
        return self._result("quantile", "value", "draw from the forecast", self._units, levels)

    def scenarios(
        self,
        n: int | None = None,
        seed: int = 0,
        *,
        spacing: Literal["random", "even"] = "random",
        like: xr.DataArray | None = None,
    ) -> xr.DataArray:
        """Return draws or members that move together, for sums, extremes and other models.

        Each point has the distribution that `quantile` gives.

        Parameters
        ----------
        n : int
            How many scenarios to draw, along the new dimension ``scenario``. They move together as
            past errors did, which needs a fit with ``joint``.
        seed : int
            The same seed gives the same result, however the data are chunked.
        spacing : {"random", "even"}
            With ``"even"``, each point gets the quantiles (i + ½) / n, in the order of the random
            scenarios.
        like : xarray.DataArray, optional
            A raw ensemble, in place of ``n``. The result has its members' dimension and labels, and
            holds evenly spaced quantiles in its members' order (ensemble copula coupling). Ties
            are broken at random, and a missing member stays missing. It needs no ``joint``.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.plasmasphere(2000)
        >>> model = ds.aruq.fit("error", inputs="L", joint=True)
        >>> model.predict(ds.isel(time=slice(24)), "forecast").scenarios(100).shape
        (100, 24)
        """
        seed = whole_number("seed", seed, 0)
        if not isinstance(spacing, str) or spacing not in ("random", "even"):
            raise unknown_name_error("choice of spacing=", spacing, ["random", "even"])
        if like is not None:
            return self._members_like(like, n, seed)
        count = whole_number("n", n, 1)
        if self._joint is None:
            raise ValueError(
                "Scenarios need a model that knows how errors move together: fit with joint=True, "
                "or pass a raw ensemble as like=. forecast.sample gives draws that are independent "
                "between points."
            )
        is_even = spacing == "even"
        require_room(count, self._mu, 32 if is_even else 12, whole=is_even)
        dim = free_name("scenario", {*self._mu.dims, *self._mu.coords})
        normal = self._joint.normal_scores(self._sigma, dim, count, seed)
        if is_even:
            levels = members.even_levels(normal, dim)
            values = self._result("quantile", "value", "scenario", self._units, levels)
        else:
            values = self._result("from_normal", "value", "scenario", self._units, normal)
        return self._as_members(values)

    def to_dataset(self) -> xr.Dataset:
        """Return `mu`, `sigma` and `supported` in one Dataset, with the shape in its attributes.

        With bounds, steps or a learned shape, `mu` and `sigma` do not describe the forecast, so it
        has ``quantiles``, at 1 % to 99 %, and each bound's chance as ``at_low`` and ``at_high``.
        """
        attrs: dict[str, Any] = file_attributes("Probabilistic forecast")
        attrs["shape"] = self._scale.shape
        arrays = {"mu": self.mu, "sigma": self._sigma, "supported": flagged(self.supported)}
        bounds = self._bounds
        if self._links.needs_forecast or self._scale.shape != "gaussian":
            attrs["comment"] = "mu and sigma are only a location and a scale: use the quantiles"
            arrays["mu"] = self.mu.assign_attrs(long_name="location of the forecast")
            arrays["sigma"] = self._sigma.assign_attrs(long_name="scale of the forecast")
            arrays["quantiles"] = self.quantile(_LEVELS)
        for name, side, bound in zip(("low", "high"), (-1, 1), bounds or (), strict=False):
            if math.isfinite(bound):
                attrs[f"{name}_bound"], title = bound, f"probability of the {name} bound"
                arrays[f"at_{name}"] = self._result(
                    "at_bound", name, title, None, xr.DataArray(side)
                )
        taken = {*self._mu.dims, *self._mu.coords}
        ds = xr.Dataset({free_name(name, taken): a for name, a in arrays.items()}, attrs=attrs)
        return self._scale.georeference.completed(ds)

    @property
    def _units(self) -> str | None:
        return self._scale.units

    @property
    def _bounds(self) -> Bounds | None:
        """In the observation's units."""
        return None if self._scale.bounds == Bounds() else self._scale.bounds

    def _members_like(self, raw: xr.DataArray, count: int | None, seed: int) -> xr.DataArray:
        period = self._links.turn.period if self._links.turn else None
        levels = members.levels_like(raw, self._mu, self._scale.arranged, period, seed)
        size = math.prod(n for dim, n in levels.sizes.items() if dim not in self._mu.dims)
        if count is not None and count != size:
            raise ValueError(f"like has {size} members, so n cannot be {count!r}. Leave n out.")
        values = self._result("quantile", "value", "member", self._units, levels)
        is_like_raw = {*raw.dims} == {*values.dims}
        return self._as_members(values.transpose(*raw.dims) if is_like_raw else values)

    def _as_members(self, values: xr.DataArray) -> xr.DataArray:
        """Members as another model or a file needs them."""
        values = members.numbered(values, [dim for dim in values.dims if dim not in self._mu.dims])
        return self._scale.georeference.completed_array(
            values.assign_attrs(Conventions=CONVENTIONS)
        )

    def _part(self, choose: Callable[[xr.Dataset], xr.Dataset]) -> "Forecast":
        """Xarray chooses among each dimension's positions, and all the arrays follow those."""
        counters = {(dim, "place"): ([dim], np.arange(n)) for dim, n in self._mu.sizes.items()}
        chosen = choose(xr.Dataset(counters, self._mu.coords))
        indexers = {dim: chosen[dim, "place"].variable for dim in self._mu.dims}
        pick = partial(_picked, indexers)

        def labelled_part(array: xr.DataArray) -> xr.DataArray:
            return xr.DataArray(
                pick(array.variable), chosen.coords, name=array.name, attrs=array.attrs
            )

        groups, forecast, parameters = self._located
        located = PointParameters(
            xr.DataArray(pick(groups.variable)),
            xr.DataArray(pick(forecast.variable)),
            {name: xr.DataArray(pick(array.variable)) for name, array in parameters.items()},
        )
        joint = self._joint and replace(
            self._joint, picked=partial(_in_turn, self._joint.picked, pick)
        )
        mu, sigma = map(labelled_part, (self._mu, self._sigma))
        support = partial(_supported_part, self._support, pick)
        scale = self._scale._replace(georeference=self._scale.georeference.isel(indexers))
        return Forecast(mu, sigma, self._links, located, scale, joint, support)

    def _result(
        self,
        method: str,
        name: str,
        long_name: str,
        units: str | None,
        *arguments: xr.DataArray,
    ) -> xr.DataArray:
        groups, forecast, parameters = self._located
        task = partial(_on_distribution, method, self._links, list(parameters))
        arrays = self._mu, groups, forecast, *parameters.values(), *arguments
        result = labelled(apply(task, *arrays, last=self._mu.dims), name, long_name, units)
        is_value = method in ("quantile", "from_normal", "mean")
        return self._scale.georeference.marked(self._as_given(result) if is_value else result)

    def _as_given(self, values: xr.DataArray) -> xr.DataArray:
        """Values in the kind of the deterministic forecast."""
        if not self._scale.dated:
            return values.assign_attrs(self._scale.value_attrs)
        dates = apply(dates_at, values, dtype="M8[us]")
        return labelled(dates, str(values.name), values.attrs["long_name"], None)


def is_logarithmic(forecast: Forecast) -> bool:
    transform = forecast._links.transform  # noqa: SLF001
    return bool(transform and transform.name == "log10")


def _span(values: xr.DataArray) -> str:
    if values.chunks:
        return "chunked, and not yet computed"
    known = values.values[values.notnull().values]
    if not known.size:
        return "no values"
    ends = (
        f"{end}" if known.dtype.kind == "M" else f"{end:.4g}" for end in (known.min(), known.max())
    )
    return " to ".join(ends) + f"; {values.size - known.size:,} missing" * (
        known.size < values.size
    )


def _on_distribution(method: str, links: LinkChain, names: list[str], *arrays: Array) -> Array:
    mu, *others = arrays  # mu gives the dimensions and chunks
    # What is the same for a whole piece, as a level mostly is, need be worked on only once.
    groups, forecast, *rest = (own if own.strides[0] else own[:1] for own in others)
    parameters = Parameters(**dict(zip(names, rest, strict=False)))
    found = getattr(links.at(groups, forecast, parameters), method)(*rest[len(names) :])
    return np.broadcast_to(found, mu.shape)


def _picked(places: Mapping[Hashable, xr.Variable], variable: xr.Variable) -> xr.Variable:
    return variable.to_base_variable().isel(places, missing_dims="ignore")


def _in_turn(first: Picker, second: Picker, variable: xr.Variable) -> xr.Variable:
    return second(first(variable))


def _supported_part(support: Callable[[], xr.DataArray], pick: Picker) -> xr.DataArray:
    whole = support()
    return xr.DataArray(pick(whole.variable), name=whole.name, attrs=whole.attrs)


def predict(
    predictor: Predictor, ds: xr.Dataset, forecast: object, errors: object, arranged: Arrangement
) -> Forecast:
    """``errors`` are on the model's scale."""
    given, deterministic = predictor.schema.target.forecast_values(ds, forecast)
    terms = predictor.schema.terms
    if terms and predictor.recipe.minds_sign and terms[0] in named(ds, forecast):
        sign.warn_if_reversed(terms, terms[:1])
    points, known = hindcast.bound(predictor, ds, errors, given)
    parameters = hindcast.parameters_at(predictor, points, known)
    joint = ScenarioSampler.of(predictor, points, hindcast=known is not None)
    return _assembled(predictor, points, parameters, given, deterministic, arranged, joint)


def static_forecast(predictor: Predictor, points: Points, forecast: object) -> Forecast:
    """One without recent errors, scenarios or warnings, as a grid needs it."""
    given, deterministic = predictor.schema.target.forecast_values(points.ds, forecast)
    parameters = predictor.parameters(points, predictor.learned, quiet=True)
    return _assembled(predictor, points, parameters, given, deterministic, Arrangement(), None)


def _assembled(
    predictor: Predictor,
    points: Points,
    parameters: dict[str, xr.DataArray],
    given: xr.DataArray,
    deterministic: xr.DataArray,
    arranged: Arrangement,
    joint: ScenarioSampler | None,
) -> Forecast:
    """``given`` is the deterministic forecast as it was stated, and the other is its numbers."""
    mu = apply(np.add, parameters.get("centre", points.zeros()), deterministic)
    sigma = parameters["sigma"]
    if sigma.dims != mu.dims or sigma.chunks != mu.chunks:  # other libraries pair by position
        sigma = apply(_second, mu, sigma)
    units = predictor.schema.units or value_units(given.variable)
    mu = labelled(mu, "mu", "centre of the forecast", value_units(given.variable) or units)
    sigma = labelled(
        sigma,
        "sigma",
        "standard deviation of the forecast" + predictor.schema.target.on_scale,
        units,
    )
    sigma = sigma.assign_coords(mu.coords)
    located = PointParameters(xr.DataArray(points.groups), deterministic, parameters)
    target = predictor.schema.target
    stated = (target.units,) * 2 if target.transform else (units_of(mu.variable), units)
    sigma = as_difference(sigma, is_transformed=bool(target.transform))
    names = target.observed, *target.forecast_variables
    fields = [given, *(points.ds[name] for name in names if name in points.ds.data_vars)]
    scale = Quantity(
        given.dtype.kind == "M",
        predictor.recipe.shape,
        *stated,
        target.possible.bounds,
        arranged,
        scale_attributes(fields, stated[0]),
        Georeference.of(points.ds, *fields),
    )
    support = partial(predictor.support.at, points)
    links = predictor.links
    if links.turn and math.isnan(links.turn.start or 0):  # older files do not say
        signed = not deterministic.chunks and bool((deterministic < 0).any())
        links = replace(links, turn=Circle(links.turn.period, -links.turn.period / 2 * signed))
    return Forecast(mu, sigma, links, located, scale, joint, support)


def _second(_: Array, values: Array) -> Array:
    return values
