"""Verify a model and draw its main diagnostics as six panels of one figure."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xar_uq._forecast.pairing import error_source_for, errors_on_model_scale
from xar_uq._model.model import SigmaModel, predictor_of
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import checked_dataset
from xar_uq._values.pointwise import cleaned
from xar_uq._verification.importance import ImportanceTarget
from xar_uq.plot import _style
from xar_uq.plot._calibration import pit, reliability
from xar_uq.plot._histograms import error_histogram, histogram2d

_MAX_POINTS = 1_000_000  # in the histograms of the errors and of σ
_MAX_BARS = 10  # inputs whose importance is drawn
_WIDE_INCHES = 6  # a narrower figure gets smaller type in its title


class _FigureShownOnce(Figure):
    """A figure that a notebook does not show twice.

    A notebook shows a cell's value, and then every figure that pyplot still has open. So this
    figure closes itself when it is shown as a value.
    """

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


class _ThinnedData(NamedTuple):
    """What the histograms show, at evenly spaced points."""

    ds: xr.Dataset  # with all of the model's inputs
    errors: xr.DataArray
    sigma: xr.DataArray


@takes_pandas
def overview(
    model: SigmaModel,
    ds: Data,
    errors: Hashable | xr.DataArray = None,
    *,
    ax: Sequence[Axes] | None = None,
) -> Figure:
    """Verify a model and draw the result, with the report's summary as the title.

    The six panels are the reliability diagram, the PIT and error histograms, the inputs'
    importance, and σ and the errors against the leading input. The last two and the error
    histogram thin data of over a million points.

    Parameters
    ----------
    model : SigmaModel
        The model to verify.
    ds : xarray.Dataset or pandas.DataFrame
        Holds the model's inputs, ideally for points that it was not fitted on.
    errors : str or xarray.DataArray, optional
        Observed − forecast. After `calibrate` they need not be given.
    ax : sequence of six Axes, optional
        Where to draw, by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.G(300)
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend="spline")
    >>> figure = xar_uq.plot.overview(model, ds, "error")
    >>> len(figure.axes)
    6
    >>> plt.close(figure)
    """
    if ax is not None and np.size(ax) != 6:  # type: ignore[arg-type]
        raise ValueError(f"The overview has six panels; pass six axes, not {np.size(ax)}.")  # type: ignore[arg-type]
    predictor = predictor_of(model)
    arrange = predictor.schema.arrangement_of(checked_dataset(ds))
    ds = arrange(ds)
    errors = arrange(errors)
    # If the centre or the shape depends on the inputs too, σ alone would miss their importance.
    part: ImportanceTarget = (
        "forecast" if predictor.recipe.bias or predictor.recipe.varying else "sigma"
    )
    report = model.verify(ds, errors)
    ranking = model.importance(ds, errors, of=part)
    thinned = _thin(model, ds, errors)

    grid: Any = ax
    if ax is None:
        new_figure = plt.figure(
            FigureClass=_FigureShownOnce, figsize=(12, 7.8), layout="constrained"
        )
        grid = new_figure.subplots(2, 3)
    panels = np.ravel(grid)
    reliability(report, ax=panels[0])
    panels[0].set_aspect("auto")
    pit(report, ax=panels[1])
    error_histogram(thinned.errors, ax=panels[2])
    _draw_importance(ranking, part, panels[3])

    # The ranking also holds the models of a blend, which are not inputs.
    inputs = [name for name in ranking["input"].values.tolist() if name in model.inputs]
    numeric_inputs = [name for name in inputs if kind_of(thinned.ds[name].variable) != "category"]
    for panel, values in zip(panels[4:], (thinned.sigma, thinned.errors), strict=True):
        if numeric_inputs:
            histogram2d(thinned.ds[numeric_inputs[0]], values, ax=panel)
        else:
            panel.set_axis_off()

    for letter, panel in zip("abcdef", panels, strict=True):
        panel.set_title(f"({letter})" if panel.axison else "", loc="left", fontweight="bold")
    figure: Figure = panels[0].figure
    _write_summary(figure, report.attrs["summary"])
    return figure


def _thin(model: SigmaModel, ds: xr.Dataset, errors: Any) -> _ThinnedData:
    """Take the inputs, the errors and σ at a stride along the errors' longest dimension.

    ``errors`` is the user's argument: a name, a DataArray or None.
    """
    predictor = predictor_of(model)
    target = predictor.schema.target
    all_errors = error_source_for(
        predictor, ds, errors_on_model_scale(predictor, ds, errors)
    ).read()
    array = all_errors.array
    cleaner = all_errors.cleaner
    longest_dim = max(array.dims, key=lambda dim: array.sizes[dim])
    stride = {longest_dim: slice(None, None, math.ceil(array.size / _MAX_POINTS))}
    thinned_errors = cleaned(array.isel(stride), cleaner).rename(cleaner.name).compute()
    units = predictor.schema.units
    thinned_errors.attrs = {"units": units} if units else {}

    thinned_ds = ds.isel(stride, missing_dims="ignore")
    if predictor.recipe.uses_recent_errors:
        # As in the report, σ follows recent errors, and so needs the rows that are thinned out too.
        sigma = model.sigma(ds, errors=target.observed if errors is None else errors)
        sigma = sigma.isel(stride, missing_dims="ignore")
    else:
        sigma = model.sigma(thinned_ds, errors=None)
    return _ThinnedData(target.with_inputs(thinned_ds, model.inputs), thinned_errors, sigma)


def _draw_importance(ranking: xr.DataArray, part: ImportanceTarget, ax: Axes) -> None:
    """Draw the leading inputs' permutation importance as bars, the greatest at the top."""
    leading = ranking[:_MAX_BARS][::-1]
    ax.barh(range(leading.size), 100 * leading.values, color=_style.BLUE)
    ax.set_yticks(range(leading.size), leading["input"].values.tolist(), **_style.PLAIN_TEXT)
    seen_by = "σ" if part == "sigma" else "the whole forecast"
    ax.set_xlabel(f"rise in CRPS when shuffled\nfor {seen_by} [%]")


def _write_summary(figure: Figure, summary: str) -> None:
    """Set a report's summary as the figure's title, wrapped to the figure's width."""
    inches = figure.bbox.width / figure.dpi
    font_size, letters_per_inch = ("medium", 13) if inches > _WIDE_INCHES else ("x-small", 18)
    lines = [textwrap.fill(line, int(inches * letters_per_inch)) for line in summary.splitlines()]
    figure.suptitle("\n".join(lines), fontsize=font_size, x=0.01, ha="left", **_style.PLAIN_TEXT)
