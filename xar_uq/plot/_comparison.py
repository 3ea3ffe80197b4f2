"""Draw a model's σ beside the RMS error that was observed, on L–MLT dials.

A *dial* is a polar map of the magnetosphere's equatorial plane. Its radius is the L-shell, in Earth
radii, and its angle is the magnetic local time (MLT), in hours. If σ is right, the first two dials
of each row look alike.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize

from xar_uq._base.checks import whole_number
from xar_uq.plot import _style
from xar_uq.plot._calibration import checked_report
from xar_uq.plot._dial_data import dial_dims
from xar_uq.plot._dial_drawing import DialPainter, colour_bar
from xar_uq.plot._dial_face import Noon

_MAX_ROWS = 6


class _Column(NamedTuple):
    """What one column of dials shows."""

    heading: str
    values: xr.DataArray
    is_hatched: xr.DataArray | None
    norm: Normalize
    cmap: str


def comparison(
    report: xr.Dataset,
    *,
    ax: Any = None,
    min_count: int = 30,
    noon: Noon = "top",
    L: Hashable = None,
    MLT: Hashable = None,
) -> Any:
    """Draw the model's σ, the observed RMS error and the number of points, side by side.

    Parameters
    ----------
    report : xarray.Dataset
        From `SigmaModel.verify`, with ``by`` binning L and MLT. Any further grouper, such as an
        activity index, gives a row for each of its bins.
    ax : array of Axes, optional
        Three for each row, by default on a new figure.
    min_count : int
        Cells with fewer points are hatched in the first two columns.
    noon : {"top", "left", "bottom", "right"}
        Where the Sun is.
    L, MLT : str, optional
        The names of the radial and the angular dimension, if they are not recognised.

    Returns
    -------
    numpy.ndarray of QuadMesh
        In the panels' rows and columns.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> from xarray.groupers import BinGrouper
    >>> ds = xar_uq.datasets.plasmasphere(500)
    >>> model = xar_uq.fit(ds, "error", inputs="L", backend="spline")
    >>> bins = {"L": BinGrouper(bins=[2, 4, 7]), "MLT": BinGrouper(bins=[0, 6, 12, 18, 24])}
    >>> meshes = xar_uq.plot.comparison(model.verify(ds, "error", by=bins))
    >>> meshes.shape
    (1, 3)
    >>> plt.close(meshes[0, 0].figure)
    """
    report = checked_report(report)
    min_count = whole_number("min_count", min_count, 1)
    counts = report["count"]
    L, MLT = dial_dims(counts, L, MLT)
    painter = DialPainter.of(counts, L, MLT, noon)
    row_dims = [dim for dim in counts.dims if dim not in (L, MLT)]
    rows = list(_style.titled_slices(counts, row_dims, _MAX_ROWS))
    if ax is None:
        size = 9.0, 2.9 * len(rows) + 1
        _, ax = plt.subplots(len(rows), 3, figsize=size, layout="constrained")
    panels: Any = np.reshape(_style.checked_axes(ax, 3 * len(rows)), (-1, 3))

    is_sparse = counts < min_count
    spreads = report[["rms_sigma", "rms_error"]].where(~is_sparse)
    spread_norm = Normalize(*_style.finite_range(spreads.to_dataarray().values))
    count_norm = LogNorm(1, max(10, int(counts.max())))
    columns = [
        _Column("model σ", spreads.rms_sigma, is_sparse, spread_norm, "viridis"),
        _Column("RMS error", spreads.rms_error, is_sparse, spread_norm, "viridis"),
        _Column("points", counts.where(counts > 0), None, count_norm, "magma_r"),
    ]
    meshes = np.empty(panels.shape, object)
    for row, (indexers, row_title) in enumerate(rows):
        for index, column in enumerate(columns):
            values = column.values.isel(indexers)
            is_hatched = None if column.is_hatched is None else column.is_hatched.isel(indexers)
            heading = column.heading if row == 0 else ""
            title = "\n".join(filter(None, [heading, row_title]))
            meshes[row, index] = painter.draw(
                panels[row, index], values, is_hatched, title, column.cmap, column.norm
            )

    spread_label = _style.axis_label(report.rms_error, "σ and RMS error")
    colour_bar(meshes[:, :2].ravel().tolist(), spread_label, below=True)
    colour_bar(meshes[:, 2].tolist(), "points", below=True)
    note = f"Errors are about the forecast's centre. Hatched: fewer than {min_count} points."
    _style.caption(panels.ravel().tolist(), note)
    return meshes
