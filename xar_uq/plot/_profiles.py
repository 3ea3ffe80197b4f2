"""σ and the centre along each input."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, unknown_name_error
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._model.model import SigmaModel, predictor_of
from xar_uq._stages.support.stage import Support
from xar_uq._values.kinds import DURATION_UNITS
from xar_uq.plot import _style

_MOST_INPUTS, _POINTS = 8, 120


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
    inputs : str or list of str, optional
        By default all of them, up to eight.
    held : mapping, optional
        Values for the other inputs, by default typical ones, and a label for each group dimension.
    ax : array of Axes, optional
        A column per input, and a row for σ and one for any centre.

    Returns
    -------
    numpy.ndarray of Axes
    """
    predictor, held = predictor_of(model), dict(held or {})
    names = (
        [inputs] if isinstance(inputs, str) else list(model.inputs if inputs is None else inputs)
    )
    for name in set(names) - set(model.inputs):
        raise unknown_name_error("input", name, model.inputs)
    if not 0 < len(names) <= _MOST_INPUTS:
        raise ValueError(f"Name 1 to {_MOST_INPUTS} inputs to draw, not {len(names)}.")
    typical = model.grid(**held)
    if typical.sizes:
        raise ValueError(
            f"Choose one value of {listing(typical.sizes)}, with held={{name: value}}."
        )
    shape = (1 + predictor.recipe.bias, len(names))
    if ax is None:
        size = min(1 + 2.2 * shape[1], 12), 0.9 + 2 * shape[0]
        ax = plt.subplots(*shape, figsize=size, sharex="col", sharey="row", layout="constrained")[1]
    panels: Any = np.reshape(_style.given_axes(ax, shape[0] * shape[1]), shape)
    group = int(predictor.schema.bind(typical).groups)
    top = 0.0
    for name, column in zip(names, panels.T, strict=True):
        grid = model.grid(**held | {name: _values(predictor, group, name)})
        ends = (grid.sigma_low, grid.sigma_high) if "sigma_low" in grid else None
        _draw(column[0], grid, grid.sigma, ends)
        # Far from the data a band may be enormous, and is left to run off the axes.
        high = grid.get("sigma_high", grid.sigma).where(grid.supported, grid.sigma)
        top = max(top, float(np.minimum(high, 2 * grid.sigma.max()).max()))
        if predictor.recipe.bias:
            column[1].axhline(0, color="0.3", linewidth=0.6)
            _draw(column[1], grid, grid.bias, _error_band(predictor, group, grid))
        if name == predictor.schema.target.forecast and (
            scale := predictor.schema.target.transform
        ):
            for panel in column if scale.name == "log10" else ():
                panel.set_xscale("log")
        column[-1].set_xlabel(_style.label(grid[grid.sigma.dims[0]]), **_style.PLAIN)
    for panel, variable in zip(panels[:, 0], (typical.sigma, typical.bias), strict=False):
        panel.set_ylabel(_style.label(variable), **_style.PLAIN)
    for panel in panels[0]:
        panel.set_ylim(0, 1.08 * top)
    notes = ["Dotted: no training data nearby."]
    notes += ["Band of σ: its 90 % interval."] * bool(predictor.recipe.refits)
    notes += ["Band of the centre: 90 % of errors."] * predictor.recipe.bias
    notes += [_style.held_values(typical.sigma) + "."] * (len(typical.coords) > 1)
    _style.caption(panels.ravel().tolist(), " ".join(notes))
    return panels


def _values(predictor: Predictor, group: int, name: str) -> Any:
    """Across the input's training range."""
    place = [item.name for item in predictor.schema.inputs].index(name)
    described, pipeline = predictor.schema.inputs[place], predictor.pipelines[group]
    if pipeline is None:
        raise ValueError("That group was not fitted, so there is nothing to draw.")
    if described.categories:
        return list(described.categories)
    scaling, edges = pipeline.scalings[place], pipeline[Support].edges[place]
    if described.period:
        return np.linspace(0, described.period, _POINTS)
    ends = scaling.restored(np.array([scaling.low, scaling.high])).clip(edges[0], edges[-1])
    values = predictor.schema.target.as_given(name, np.linspace(ends[0], ends[1], _POINTS))
    return (values * 3.6e12).astype("m8[ns]") if described.units == DURATION_UNITS else values


def _error_band(predictor: Predictor, group: int, grid: xr.Dataset) -> Array:
    found = predictor.parameters(predictor.schema.bind(grid), predictor.learned, quiet=True)
    parameters = Parameters(**{name: values.values for name, values in found.items()})
    errors = predictor.links.without_forecast().at(np.array(group), 0.0, parameters)
    return errors.quantile(np.array([[0.05], [0.95]]))


def _draw(ax: Axes, grid: xr.Dataset, values: xr.DataArray, band: Any) -> None:
    x, blue = grid[values.dims[0]].values, _style.COLOURS[0]
    x = x / np.timedelta64(1, "h") if x.dtype.kind == "m" else x
    if x.dtype.kind in "OU":
        places = np.arange(x.size)
        ax.plot(places, values, "o", color=blue, fillstyle="none")
        ax.plot(places, values.where(grid.supported), "o", color=blue)
        ax.set_xticks(places, x.tolist(), rotation=45 * (x.size > 3), **_style.PLAIN)
        ax.set_xlim(-0.5, x.size - 0.5)
        if band is not None:
            ax.vlines(places, *band, color=blue, alpha=0.25, linewidth=6)
        return
    ax.plot(x, values, color=blue, linestyle=":", linewidth=1)
    ax.plot(x, values.where(grid.supported), color=blue)
    ax.margins(x=0)
    if band is not None:
        ax.fill_between(x, *band, color=blue, alpha=0.2, linewidth=0)
