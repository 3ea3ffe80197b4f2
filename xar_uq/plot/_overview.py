"""All the diagnostics in one figure."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xar_uq._forecast.pairing import errors_argument, source_for
from xar_uq._model.model import SigmaModel, predictor_of
from xar_uq._samples.frames import Data, takes_pandas
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import checked_dataset
from xar_uq._values.pointwise import cleaned
from xar_uq._verification.importance import Part
from xar_uq.plot import _style
from xar_uq.plot._calibration import pit, reliability
from xar_uq.plot._histograms import error_histogram, histogram2d

_MOST_POINTS, _MOST_BARS = 1_000_000, 10


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every figure that pyplot still has open."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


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
    """
    if ax is not None and np.size(ax) != 6:  # type: ignore[arg-type]
        raise ValueError(f"The overview has six panels; pass six axes, not {np.size(ax)}.")  # type: ignore[arg-type]
    recipe, target = (predictor := predictor_of(model)).recipe, predictor.schema.target
    arranged = predictor.schema.arrangement_of(checked_dataset(ds))
    ds, errors = arranged(ds), arranged(errors)
    part: Part = "forecast" if recipe.bias or recipe.varying else "sigma"
    report, ranking = model.verify(ds, errors), model.importance(ds, errors, of=part)
    given = source_for(predictor, ds, errors_argument(predictor, ds, errors)).read()
    array, cleaner = given.array, given.cleaner
    longest = max(array.dims, key=lambda dim: array.sizes[dim])
    thin = {longest: slice(None, None, math.ceil(array.size / _MOST_POINTS))}
    values = cleaned(array.isel(thin), cleaner).rename(cleaner.name).compute()
    values.attrs = {"units": units} if (units := predictor.schema.units) else {}
    # Like the report, it shows the hindcast, which needs the rows that are thinned out too.
    source = ds if recipe.recent else ds.isel(thin, missing_dims="ignore")
    known = target.observed if errors is None else errors
    sigma = model.sigma(source, errors=known if recipe.recent else None)
    sigma = sigma.isel(thin, missing_dims="ignore") if recipe.recent else sigma
    ds = ds.isel(thin, missing_dims="ignore")
    ds = target.with_inputs(ds, model.inputs)

    grid: Any = ax
    if ax is None:
        size = {"figsize": (12, 7.8), "layout": "constrained"}
        grid = plt.figure(FigureClass=_ShownOnce, **size).subplots(2, 3)  # type: ignore[arg-type]
    panels = np.ravel(grid)
    reliability(report, ax=panels[0])
    panels[0].set_aspect("auto")
    pit(report, ax=panels[1])
    error_histogram(values, ax=panels[2])
    _importance(ranking, part, panels[3])
    inputs = [name for name in ranking["input"].values.tolist() if name in model.inputs]
    numeric = [n for n in inputs if kind_of(ds[n].variable) != "category"]
    for panel, y in zip(panels[4:], (sigma, values), strict=True):
        if numeric:
            histogram2d(ds[numeric[0]], y, ax=panel)
        else:
            panel.set_axis_off()
    for letter, panel in zip("abcdef", panels, strict=True):
        panel.set_title(f"({letter})" * panel.axison, loc="left", fontweight="bold")
    figure: Figure = panels[0].figure
    inches = figure.bbox.width / figure.dpi
    lines = report.attrs["summary"].splitlines()
    title = "\n".join(
        textwrap.fill(line, int(inches * (13 if inches > 6 else 18))) for line in lines
    )
    figure.suptitle(
        title, fontsize="medium" if inches > 6 else "x-small", x=0.01, ha="left", **_style.PLAIN
    )
    return figure


def _importance(ranking: xr.DataArray, part: Part, ax: Axes) -> None:
    top = ranking[:_MOST_BARS][::-1]
    ax.barh(range(top.size), 100 * top.values, color=_style.COLOURS[0])
    ax.set_yticks(range(top.size), top["input"].values.tolist(), **_style.PLAIN)
    seen_by = "σ" if part == "sigma" else "the whole forecast"
    ax.set_xlabel(f"rise in CRPS when shuffled\nfor {seen_by} [%]")
