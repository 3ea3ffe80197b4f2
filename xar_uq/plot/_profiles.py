"""Draw what a model has learned: σ and the centre against each input, with the others held fixed.

The *centre* is the learned mean correction to the deterministic forecast, and σ is the spread
about it. A point is *supported* if there were training data near its inputs.
"""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, unknown_name_error
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._model.model import SigmaModel, predictor_of
from xar_uq._stages.support.stage import Support
from xar_uq._values.kinds import DURATION_UNITS
from xar_uq.plot import _style

_MAX_INPUTS = 8
_POINTS_PER_CURVE = 120
_NANOSECONDS_PER_HOUR = 3.6e12


def profiles(
    model: SigmaModel,
    inputs: str | list[str] | None = None,
    *,
    held: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw σ, and any learned centre, against each input in turn.

    The band about σ is its 90 % interval, after a fit with ``refits``. The band about the centre
    holds 90 % of the errors, before any bounds. Lines are dotted where there were no data nearby.

    Parameters
    ----------
    model : SigmaModel
        The fitted model.
    inputs : str or list of str, optional
        The inputs to draw against, by default all of them, up to eight.
    held : mapping, optional
        Values for the other inputs, by default typical ones, and a label for each group dimension.
    ax : array of Axes, optional
        Where to draw, laid out as the result is. By default a new figure is made.

    Returns
    -------
    numpy.ndarray of Axes
        A column per input, and a row for σ and one for any centre.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(500)
    >>> model = xar_uq.fit(ds, "error", inputs=["L", "Kp"], backend="spline")
    >>> panels = xar_uq.plot.profiles(model)
    >>> [panel.get_xlabel() for panel in panels[0]]
    ['L', 'Kp']
    >>> plt.close(panels[0, 0].figure)
    """
    predictor = predictor_of(model)
    has_centre = predictor.recipe.bias
    held = dict(held or {})
    names = _checked_input_names(model, inputs)
    reference_point = model.grid(**held)
    if reference_point.sizes:
        raise ValueError(
            f"Choose one value of {quoted_list(reference_point.sizes)}, with held={{name: value}}."
        )
    panels = _panel_grid(ax, rows=2 if has_centre else 1, columns=len(names))
    group = int(predictor.schema.bind(reference_point).groups)

    largest_sigma = 0.0
    for name, column in zip(names, panels.T, strict=True):
        grid = model.grid(**held | {name: _values_across_range(predictor, group, name)})
        sigma_band = (grid.sigma_low, grid.sigma_high) if "sigma_low" in grid else None
        _draw_profile(column[0], grid, grid.sigma, sigma_band)
        largest_sigma = max(largest_sigma, _largest_sigma_to_show(grid))
        if has_centre:
            column[1].axhline(0, color="0.3", linewidth=0.6)
            _draw_profile(column[1], grid, grid.bias, _error_band(predictor, group, grid))
        target = predictor.schema.target
        if name == target.forecast and target.transform and target.transform.name == "log10":
            for panel in column:
                panel.set_xscale("log")
        (dim,) = grid.sigma.dims
        column[-1].set_xlabel(_style.axis_label(grid[dim]), **_style.PLAIN_TEXT)

    row_variables = reference_point.sigma, reference_point.bias
    for panel, variable in zip(panels[:, 0], row_variables, strict=False):
        panel.set_ylabel(_style.axis_label(variable), **_style.PLAIN_TEXT)
    for panel in panels[0]:
        panel.set_ylim(0, 1.08 * largest_sigma)
    _style.caption(panels.ravel().tolist(), _caption(predictor, reference_point))
    return panels


def _checked_input_names(model: SigmaModel, inputs: str | list[str] | None) -> list[str]:
    """The names of the inputs to draw, from the user's argument."""
    if isinstance(inputs, str):
        names = [inputs]
    else:
        names = list(model.inputs if inputs is None else inputs)
    for name in set(names) - set(model.inputs):
        raise unknown_name_error("input", name, model.inputs)
    if not 0 < len(names) <= _MAX_INPUTS:
        raise ValueError(f"Name 1 to {_MAX_INPUTS} inputs to draw, not {len(names)}.")
    return names


def _panel_grid(ax: Any, rows: int, columns: int) -> Any:
    """The user's axes, or those of a new figure, as an array of shape (rows, columns)."""
    if ax is None:
        size = min(1 + 2.2 * columns, 12), 0.9 + 2 * rows
        _, ax = plt.subplots(
            rows, columns, figsize=size, sharex="col", sharey="row", layout="constrained"
        )
    return np.reshape(_style.checked_axes(ax, rows * columns), (rows, columns))


def _largest_sigma_to_show(grid: xr.Dataset) -> float:
    """The top of σ and its band. Far from the data a band may be enormous, and is left out."""
    band_top = grid.get("sigma_high", grid.sigma).where(grid.supported, grid.sigma)
    return float(np.minimum(band_top, 2 * grid.sigma.max()).max())


def _caption(predictor: Predictor, reference_point: xr.Dataset) -> str:
    """Say what the lines and bands mean, and at which values the other inputs are held."""
    sentences = ["Dotted: no training data nearby."]
    if predictor.recipe.refits:
        sentences.append("Band of σ: its 90 % interval.")
    if predictor.recipe.bias:
        sentences.append("Band of the centre: 90 % of errors.")
    if len(reference_point.coords) > 1:
        sentences.append(_style.describe_held_values(reference_point.sigma) + ".")
    return " ".join(sentences)


def _values_across_range(predictor: Predictor, group: int, name: str) -> Any:
    """Values of the input called ``name`` that span its training range in one group's fit.

    They are its categories, a whole period, or evenly spaced values in the user's units.
    """
    column = [item.name for item in predictor.schema.inputs].index(name)
    description = predictor.schema.inputs[column]
    pipeline = predictor.pipelines[group]
    if pipeline is None:
        raise ValueError("That group was not fitted, so there is nothing to draw.")
    if description.categories:
        return list(description.categories)
    if description.period:
        return np.linspace(0, description.period, _POINTS_PER_CURVE)
    scaling = pipeline.scalings[column]
    support_edges = pipeline[Support].edges[column]
    training_range = scaling.restored(np.array([scaling.low, scaling.high]))
    low, high = training_range.clip(support_edges[0], support_edges[-1])
    values = predictor.schema.target.in_user_units(name, np.linspace(low, high, _POINTS_PER_CURVE))
    if description.units == DURATION_UNITS:
        return (values * _NANOSECONDS_PER_HOUR).astype("m8[ns]")
    return values


def _error_band(predictor: Predictor, group: int, grid: xr.Dataset) -> Array:
    """The 5 % and 95 % quantiles of the error along a grid, (2, point), before any bounds."""
    by_name = predictor.parameters(
        predictor.schema.bind(grid), predictor.learned_parameters, quiet=True
    )
    parameters = Parameters(**{name: array.values for name, array in by_name.items()})
    distribution = predictor.links.without_forecast().at(np.array(group), 0.0, parameters)
    return distribution.quantile(np.array([[0.05], [0.95]]))


def _draw_profile(ax: Axes, grid: xr.Dataset, values: xr.DataArray, band: Any) -> None:
    """Draw one variable of a one-dimensional grid, with a ``band`` of (low, high) or None.

    Where the grid is not supported, a line is dotted and a category's marker is hollow.
    """
    x = grid[values.dims[0]].values
    if x.dtype.kind == "m":
        x = x / np.timedelta64(1, "h")
    supported_values = values.where(grid.supported)
    if x.dtype.kind in "OU":  # categories
        ticks = np.arange(x.size)
        ax.plot(ticks, values, "o", color=_style.BLUE, fillstyle="none")
        ax.plot(ticks, supported_values, "o", color=_style.BLUE)
        ax.set_xticks(ticks, x.tolist(), rotation=45 if x.size > 3 else 0, **_style.PLAIN_TEXT)
        ax.set_xlim(-0.5, x.size - 0.5)
        if band is not None:
            ax.vlines(ticks, *band, color=_style.BLUE, alpha=0.25, linewidth=6)
        return
    ax.plot(x, values, color=_style.BLUE, linestyle=":", linewidth=1)
    ax.plot(x, supported_values, color=_style.BLUE)
    ax.margins(x=0)
    if band is not None:
        ax.fill_between(x, *band, color=_style.BLUE, alpha=0.2, linewidth=0)
