"""`Forecast`: the predictive distribution of the observed value at each labelled point.

On the model's scale, the observation is y = f + m + σ z. Here f is the deterministic forecast, m
and σ are the learned centre and spread of its errors, and z is Gaussian or has a learned shape. The
model's *links* then apply any point masses, bounds and steps, and undo any transform.

This module handles only labels, units and laziness. `assembly` gathers each point's parameters.
Each method of `Forecast` broadcasts its argument against those, and calls the method of a plain
`Distribution` on one piece of the points at a time.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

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
from xar_uq._forecast import members
from xar_uq._forecast.draws import independent_levels, require_room
from xar_uq._forecast.operands import Operands
from xar_uq._forecast.scenarios import ScenarioSampler
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.hashing import PIT_STREAM
from xar_uq._roles.arranging import Arrangement
from xar_uq._stages.contract.links import LinkChain
from xar_uq._stages.point_masses import PointMassValues
from xar_uq._stages.rounding import Rounding
from xar_uq._values.cf.attributes import (
    CONVENTIONS,
    as_difference,
    as_flag_variable,
    file_attributes,
)
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.durations import dates_at
from xar_uq._values.lookup import named_result, unused_name
from xar_uq._values.pointwise import apply_pointwise

Values = ArrayLike | xr.DataArray
Selector = Callable[[xr.Variable], xr.Variable]  # takes a variable to some of its points

_PERCENTILE_LEVELS = np.arange(1, 100) / 100
# The working memory for one draw at one point, in bytes.
_BYTES_PER_SAMPLE = 16
_BYTES_PER_RANDOM_SCENARIO = 12
_BYTES_PER_EVEN_SCENARIO = 32


class Quantity(NamedTuple):
    """What kind of quantity is forecast, and how its values are labelled.

    Attributes
    ----------
    is_dated
        Whether its values are dates, which are held as hours since 1970.
    shape
        "gaussian", "empirical" or "varying", as it was asked for in fitting.
    units, error_units
        Those of the observations, and of their differences.
    bounds
        In the observation's units; infinite where there is none.
    arrange
        Lays an argument out as the Dataset was, such as by gathering a long table's rows.
    value_attrs
        The attributes, other than units, of any result that is a value of the quantity.
    georeference
        The CF grid mapping and cell bounds that results carry.
    """

    is_dated: bool
    shape: str
    units: str | None
    error_units: str | None
    bounds: Bounds
    arrange: Arrangement
    value_attrs: dict[str, Any]
    georeference: Georeference


class PointParameters(NamedTuple):
    """What defines the distribution at each point. The arrays broadcast against one another.

    Attributes
    ----------
    groups
        The index of the group whose model applies.
    forecast
        The deterministic forecast, on the model's scale.
    parameters
        The learned fields of `Parameters`, such as "centre" and "sigma", by name.
    """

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
        point_parameters: PointParameters,
        quantity: Quantity,
        sampler: ScenarioSampler | None,
        compute_support: Callable[[], xr.DataArray],
        /,
    ) -> None:
        # Both are on the model's scale. mu gives every result its dimensions and chunks.
        self._mu = mu
        self._sigma = sigma
        self._links = links
        self._point_parameters = point_parameters
        self._quantity = quantity
        self._sampler = sampler  # None unless the model was fitted with joint=
        self._compute_support = compute_support  # called only if the support is asked for
        in_observed_units = named_result(mu, "mu", "", quantity.units)
        self._operands = Operands(in_observed_units, quantity.is_dated, quantity.arrange)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._mu.sizes.items())
        text = self._quantity.shape.title()
        if self._bounds:
            text += f", from {self._bounds.low:g} to {self._bounds.high:g}"
        if self._units:
            text += f" in {self._units}"
        if self._links.transform:
            text += f", on the {self._links.transform.name} scale"
        return f"<xar_uq.Forecast ({sizes}), {text}>"

    def _repr_html_(self) -> str:
        sizes = " × ".join(f"{dim} ({size})" for dim, size in self._mu.sizes.items())
        shape = self._quantity.shape
        if PointMassValues in self._links.kinds:
            shape += ", with point masses"
        if Rounding in self._links.kinds:
            shape += ", in steps"
        bounds = self._bounds
        lines = {
            "points": sizes or "one",
            "shape": shape,
            "bounds": f"{bounds.low:g} to {bounds.high:g}" if bounds else "none",
            "units": self._units or "not stated",
            "mu": _describe_range(self.mu),
            "sigma": _describe_range(self._sigma),
            "scenarios": "available" if self._sampler else "need a fit with joint=True",
        }
        return html_table("xar_uq.Forecast", lines)

    @property
    def mu(self) -> xr.DataArray:
        """The deterministic forecast plus the learned centre. It may lie beyond any bounds.

        With a transform it is mapped back to the observation's units, and is near the median.
        """
        transform = self._links.transform
        if transform:
            values = apply_pointwise(transform.backward, self._mu)
            mu = named_result(values, "mu", self._mu.attrs["long_name"], self._units)
            return mu.assign_attrs(self._quantity.value_attrs)
        circle = self._links.circle
        if circle:  # a direction is wrapped into its usual range
            return (
                apply_pointwise(circle.within, self._mu).rename("mu").assign_attrs(self._mu.attrs)
            )
        return self._as_observed_values(self._mu)

    @property
    def sigma(self) -> xr.DataArray:
        """The standard deviation; for an empirical shape, the scale that stretches it.

        With a transform it is on that scale.
        """
        return self._sigma

    @cached_property
    def mean(self) -> xr.DataArray:
        """The distribution's own mean, after its shape, bounds and transform."""
        return self._evaluate("mean", "mean", "mean of the forecast", self._units)

    @cached_property
    def std(self) -> xr.DataArray:
        """The distribution's own standard deviation, after its shape, bounds and transform."""
        long_name = "standard deviation of the forecast"
        return as_difference(self._evaluate("std", "std", long_name, self._quantity.error_units))

    @cached_property
    def supported(self) -> xr.DataArray:
        """Whether there were training data near each point. Elsewhere the forecast is a guess."""
        support = self._compute_support()
        values = apply_pointwise(broadcast_second, self._mu, support, dtype=bool)
        return values.rename(support.name).assign_attrs(support.attrs)

    def quantile(self, q: Values) -> xr.DataArray:
        """Return the value that the observation stays below with probability ``q``.

        Parameters
        ----------
        q : float, sequence of float or xarray.DataArray
            From 0 to 1. A sequence becomes the dimension ``quantile``.

        Returns
        -------
        xarray.DataArray
            In the observation's units.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> forecast.quantile([0.1, 0.5, 0.9]).dims
        ('quantile', 'sample')
        """
        levels = self._operands.probabilities(q, "quantile")
        return self._evaluate("quantile", "value", "quantile of the forecast", self._units, levels)

    def interval(self, level: Values = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the low and high ends of the central interval that holds ``level``.

        For a direction it is the arc from the first up to the second, which may cross north.

        Parameters
        ----------
        level : float, sequence of float or xarray.DataArray
            The probability inside the interval. A sequence becomes the dimension ``level``.

        Returns
        -------
        low, high : xarray.DataArray
            In the observation's units.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> low, high = forecast.interval(0.95)
        >>> round(float(((high - low) / forecast.sigma).mean()), 2)  # 2 × 1.96
        3.92
        """
        half = self._operands.probabilities(level, "level") / 2
        units = self._units
        low = self._evaluate("quantile", "low", "low end of the interval", units, 0.5 - half)
        high = self._evaluate("quantile", "high", "high end of the interval", units, 0.5 + half)
        return low, high

    def cdf(self, value: Values) -> xr.DataArray:
        """Return the probability that the observation is at most ``value``.

        Parameters
        ----------
        value : float, sequence of float or xarray.DataArray
            In the observation's units. A list becomes the dimension ``value``.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> round(float(forecast.cdf(forecast.mu + forecast.sigma).mean()), 3)
        0.841
        """
        values = self._operands.values(value, "value")
        long_name = "probability of being at or below"
        probabilities = self._evaluate("cdf", "cdf", long_name, None, values)
        return self._operands.with_threshold(probabilities, values)

    def pdf(self, value: Values) -> xr.DataArray:
        """Return the probability density at ``value``, per unit of the observation.

        It is the slope of `cdf`. Point masses, on a bound, a repeated error or a step, are not in
        it.

        Parameters
        ----------
        value : float, sequence of float or xarray.DataArray
            In the observation's units. A list becomes the dimension ``value``.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> round(float((forecast.pdf(forecast.mu) * forecast.sigma).mean()), 4)  # 1 / √(2π)
        0.3989
        """
        values = self._operands.values(value, "value")
        units = self._quantity.error_units
        inverse_units = None if units in (None, "1") else f"1/({units})"
        density = self._evaluate("pdf", "pdf", "probability density", inverse_units, values)
        return as_difference(density)

    def exceedance(self, threshold: Values) -> xr.DataArray:
        """Return the probability that the observation is above ``threshold``.

        For the chance of falling below one, such as Dst under −100 nT, use `cdf`.

        Parameters
        ----------
        threshold : float, sequence of float or xarray.DataArray
            In the observation's units. A list becomes the dimension ``threshold``.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> forecast.exceedance([0, 2]).dims
        ('threshold', 'sample')
        """
        values = self._operands.values(threshold, "threshold")
        long_name = "probability of being above"
        probabilities = self._evaluate("exceedance", "exceedance", long_name, None, values)
        return self._operands.with_threshold(probabilities, values)

    def crps(self, observed: Values) -> xr.DataArray:
        """Return the continuous ranked probability score of each observation. Lower is better.

        Parameters
        ----------
        observed : xarray.DataArray, array-like or float
            The observations. A plain array must have the shape of `mu`.

        Returns
        -------
        xarray.DataArray
            In the observation's units, even with a transform.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> bool(forecast.crps(ds.observed).mean() < abs(ds.error).mean())  # beats one value
        True
        """
        values = self._operands.values(observed, "observed")
        scores = self._evaluate("crps", "crps", "CRPS", self._quantity.error_units, values)
        return as_difference(scores)

    def pit(self, observed: Values, seed: int = 0) -> xr.DataArray:
        """Return the probability integral transform: where each observation falls in its forecast.

        It is uniform if the forecast is right. On a point mass, such as a bound or a step, it is
        drawn at random from that value's share of the probability.

        Parameters
        ----------
        observed : xarray.DataArray, array-like or float
            The observations. A plain array must have the shape of `mu`.
        seed : int
            For the draws on point masses.

        Returns
        -------
        xarray.DataArray
            From 0 to 1.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> round(float(forecast.pit(ds.observed).mean()), 1)
        0.5
        """
        values = self._operands.values(observed, "observed")
        seed = whole_number("seed", seed, 0)
        dim = unused_name("draw", {*self._mu.dims})
        uniform = independent_levels(self._mu, dim, 1, (seed, PIT_STREAM)).squeeze(dim)
        return self._evaluate("pit", "pit", "probability integral transform", None, values, uniform)

    def sel(self, indexers: Mapping[Any, Any] | None = None, **options: Any) -> "Forecast":
        """Return the forecast for some of the points, chosen by label as in xarray.

        Parameters
        ----------
        indexers : mapping, optional
            The labels to keep, by dimension.
        **options
            Labels as keywords, and any option of `xarray.Dataset.sel`, such as ``method``.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.plasmasphere(500)  # hourly
        >>> forecast = ds.aruq.fit("error", inputs="L", backend="spline").predict(ds, "forecast")
        >>> forecast.sel(time="2010-01-02").mu.shape
        (24,)
        """
        return self._subset(lambda indices: indices.sel(indexers, **options))

    def isel(self, indexers: Mapping[Any, Any] | None = None, **options: Any) -> "Forecast":
        """Return the forecast for some of the points, chosen by integer index as in xarray.

        Parameters
        ----------
        indexers : mapping, optional
            The indices to keep, by dimension.
        **options
            Indices as keywords, and any option of `xarray.Dataset.isel`, such as ``drop``.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> forecast.isel(sample=slice(10))
        <xar_uq.Forecast (sample: 10), Gaussian>
        """
        return self._subset(lambda indices: indices.isel(indexers, **options))

    def sample(self, n: int, seed: int = 0) -> xr.DataArray:
        """Return ``n`` draws, independent between points, along a new dimension.

        For sums and extremes over several points, use `scenarios` instead.

        Parameters
        ----------
        n : int
            How many values to draw at each point.
        seed : int
            The same seed gives the same result, however the data are chunked.

        Returns
        -------
        xarray.DataArray
            In the observation's units. The new dimension is called ``sample``, or ``draw`` if the
            data already have that name.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> dict(forecast.sample(30).sizes)
        {'draw': 30, 'sample': 500}
        """
        count = whole_number("n", n, 1)
        seed = whole_number("seed", seed, 0)
        taken = {*self._mu.dims, *self._mu.coords}
        dim = next(name for name in ("sample", "draw", f"draw_{len(taken)}") if name not in taken)
        require_room(count, self._mu, _BYTES_PER_SAMPLE, all_draws_in_chunk=True)
        levels = independent_levels(self._mu, dim, count, seed)
        return self._evaluate("quantile", "value", "draw from the forecast", self._units, levels)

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
            In the observation's units, with CF's ``realization`` coordinate.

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
        if self._sampler is None:
            raise ValueError(
                "Scenarios need a model that knows how errors move together: fit with joint=True, "
                "or pass a raw ensemble as like=. forecast.sample gives draws that are independent "
                "between points."
            )
        is_even = spacing == "even"
        bytes_each = _BYTES_PER_EVEN_SCENARIO if is_even else _BYTES_PER_RANDOM_SCENARIO
        require_room(count, self._mu, bytes_each, all_draws_in_chunk=is_even)
        dim = unused_name("scenario", {*self._mu.dims, *self._mu.coords})
        normal = self._sampler.normal_scores(self._sigma, dim, count, seed)
        if is_even:
            levels = members.even_levels(normal, dim)
            values = self._evaluate("quantile", "value", "scenario", self._units, levels)
        else:
            values = self._evaluate("from_normal", "value", "scenario", self._units, normal)
        return self._label_members(values)

    def to_dataset(self) -> xr.Dataset:
        """Return `mu`, `sigma` and `supported` in one Dataset, with the shape in its attributes.

        With bounds, steps or a learned shape, `mu` and `sigma` do not describe the forecast, so it
        has ``quantiles``, at 1 % to 99 %, and each bound's chance as ``at_low`` and ``at_high``.

        Returns
        -------
        xarray.Dataset
            With CF attributes, ready to be written to a file.

        Examples
        --------
        >>> import xar_uq
        >>> ds = xar_uq.datasets.G(500)
        >>> forecast = ds.aruq.fit("error", inputs="x", backend="spline").predict(ds, "forecast")
        >>> list(forecast.to_dataset())
        ['mu', 'sigma', 'supported']
        """
        attrs: dict[str, Any] = file_attributes("Probabilistic forecast")
        attrs["shape"] = self._quantity.shape
        arrays = {
            "mu": self.mu,
            "sigma": self._sigma,
            "supported": as_flag_variable(self.supported),
        }
        if self._links.needs_forecast or self._quantity.shape != "gaussian":
            attrs["comment"] = "mu and sigma are only a location and a scale: use the quantiles"
            arrays["mu"] = self.mu.assign_attrs(long_name="location of the forecast")
            arrays["sigma"] = self._sigma.assign_attrs(long_name="scale of the forecast")
            arrays["quantiles"] = self.quantile(_PERCENTILE_LEVELS)
        low, high = self._quantity.bounds
        for end, side, bound in ("low", -1, low), ("high", 1, high):
            if math.isfinite(bound):
                attrs[f"{end}_bound"] = bound
                long_name = f"probability of the {end} bound"
                probability = self._evaluate("at_bound", end, long_name, None, xr.DataArray(side))
                arrays[f"at_{end}"] = probability
        taken = {*self._mu.dims, *self._mu.coords}
        variables = {unused_name(name, taken): array for name, array in arrays.items()}
        return self._quantity.georeference.completed(xr.Dataset(variables, attrs=attrs))

    @property
    def _units(self) -> str | None:
        return self._quantity.units

    @property
    def _bounds(self) -> Bounds | None:
        """The bounds in the observation's units, or None if both are infinite."""
        return None if self._quantity.bounds == Bounds() else self._quantity.bounds

    def _members_like(self, raw: xr.DataArray, count: int | None, seed: int) -> xr.DataArray:
        """Return quantiles in the rank order of a raw ensemble (ensemble copula coupling).

        ``count`` is the user's ``n``, which must be the number of members if it is given.
        """
        period = self._links.circle.period if self._links.circle else None
        levels = members.levels_like(raw, self._mu, self._quantity.arrange, period, seed)
        member_sizes = [size for dim, size in levels.sizes.items() if dim not in self._mu.dims]
        member_count = math.prod(member_sizes)
        if count is not None and count != member_count:
            raise ValueError(
                f"like has {member_count} members, so n cannot be {count!r}. Leave n out."
            )
        values = self._evaluate("quantile", "value", "member", self._units, levels)
        if {*raw.dims} == {*values.dims}:
            values = values.transpose(*raw.dims)
        return self._label_members(values)

    def _label_members(self, values: xr.DataArray) -> xr.DataArray:
        """Add the CF coordinates and attributes that another model or a file needs of members."""
        member_dims = [dim for dim in values.dims if dim not in self._mu.dims]
        values = members.with_realization(values, member_dims)
        values = values.assign_attrs(Conventions=CONVENTIONS)
        return self._quantity.georeference.completed_array(values)

    def _subset(self, choose: Callable[[xr.Dataset], xr.Dataset]) -> "Forecast":
        """Return the forecast at the points that ``choose``, a call of sel or isel, keeps.

        ``choose`` is applied to a Dataset of each dimension's integer indices. Every array of the
        forecast is then indexed by those that remain.
        """
        # A tuple as a variable's name cannot clash with a coordinate's.
        indices = {(dim, "index"): ([dim], np.arange(size)) for dim, size in self._mu.sizes.items()}
        chosen = choose(xr.Dataset(indices, self._mu.coords))
        indexers = {dim: chosen[dim, "index"].variable for dim in self._mu.dims}
        select = partial(_select_points, indexers)

        def with_coords(array: xr.DataArray) -> xr.DataArray:
            return xr.DataArray(
                select(array.variable), chosen.coords, name=array.name, attrs=array.attrs
            )

        def without_coords(array: xr.DataArray) -> xr.DataArray:
            return xr.DataArray(select(array.variable))

        groups, forecast, parameters = self._point_parameters
        point_parameters = PointParameters(
            without_coords(groups),
            without_coords(forecast),
            {name: without_coords(array) for name, array in parameters.items()},
        )
        sampler = self._sampler
        if sampler:
            sampler = replace(sampler, select=partial(_select_in_turn, sampler.select, select))
        mu = with_coords(self._mu)
        sigma = with_coords(self._sigma)
        compute_support = partial(_support_of_subset, self._compute_support, select)
        quantity = self._quantity._replace(georeference=self._quantity.georeference.isel(indexers))
        return Forecast(
            mu, sigma, self._links, point_parameters, quantity, sampler, compute_support
        )

    def _evaluate(
        self,
        method: str,
        name: str,
        long_name: str,
        units: str | None,
        *arguments: xr.DataArray,
    ) -> xr.DataArray:
        """Call a method of every point's `Distribution`, lazily if any array is lazy.

        Parameters
        ----------
        method
            The name of the distribution's method, such as "cdf".
        name, long_name, units
            Of the result.
        *arguments
            The method's arguments. Any dimension that the points lack comes first in the result.
        """
        groups, forecast, parameters = self._point_parameters
        task = partial(_call_distribution, method, self._links, list(parameters))
        arrays = self._mu, groups, forecast, *parameters.values(), *arguments
        result = named_result(
            apply_pointwise(task, *arrays, last=self._mu.dims), name, long_name, units
        )
        if method in ("quantile", "from_normal", "mean"):
            result = self._as_observed_values(result)
        return self._quantity.georeference.with_mapping_attribute(result)

    def _as_observed_values(self, values: xr.DataArray) -> xr.DataArray:
        """Give numbers the attributes of the observed quantity, or turn them into its dates."""
        if not self._quantity.is_dated:
            return values.assign_attrs(self._quantity.value_attrs)
        dates = apply_pointwise(dates_at, values, dtype="M8[us]")
        return named_result(dates, str(values.name), values.attrs["long_name"], None)


def is_logarithmic(forecast: Forecast) -> bool:
    """Say whether a forecast's errors were modelled on the log10 scale."""
    transform = forecast._links.transform  # noqa: SLF001
    return bool(transform and transform.name == "log10")


def _call_distribution(
    method: str, links: LinkChain, parameter_names: list[str], *arrays: Array
) -> Array:
    """Call the distribution's ``method`` on one piece of the points, and return (element,).

    The ``arrays`` are all (element,): mu, the groups, the deterministic forecast, the parameters
    in the order of ``parameter_names``, and then the method's arguments.
    """
    mu, *others = arrays  # mu only gives the dimensions and chunks
    # An array that is one broadcast value, as a quantile level mostly is, is worked on only once.
    groups, forecast, *rest = (array if array.strides[0] else array[:1] for array in others)
    parameters = Parameters(**dict(zip(parameter_names, rest, strict=False)))
    arguments = rest[len(parameter_names) :]
    distribution = links.at(groups, forecast, parameters)
    values = getattr(distribution, method)(*arguments)
    return np.broadcast_to(values, mu.shape)


def broadcast_second(_: Array, values: Array) -> Array:
    """Return the (element,) ``values``, which were broadcast against the first array."""
    return values


def _describe_range(values: xr.DataArray) -> str:
    """Write the least and the greatest value, and count the missing, without computing chunks."""
    if values.chunks:
        return "chunked, and not yet computed"
    present = values.values[values.notnull().values]
    if not present.size:
        return "no values"
    low, high = present.min(), present.max()
    text = f"{low} to {high}" if present.dtype.kind == "M" else f"{low:.4g} to {high:.4g}"
    if present.size < values.size:
        text += f"; {values.size - present.size:,} missing"
    return text


# These three are no closures, so that a subset of a forecast can be pickled.


def _select_points(indexers: Mapping[Hashable, xr.Variable], variable: xr.Variable) -> xr.Variable:
    return variable.to_base_variable().isel(indexers, missing_dims="ignore")


def _select_in_turn(first: Selector, second: Selector, variable: xr.Variable) -> xr.Variable:
    return second(first(variable))


def _support_of_subset(
    compute_support: Callable[[], xr.DataArray], select: Selector
) -> xr.DataArray:
    """Compute the support of the whole forecast, and keep the selected points."""
    whole = compute_support()
    return xr.DataArray(select(whole.variable), name=whole.name, attrs=whole.attrs)
