"""Score a model against errors, a piece at a time."""

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.shapes import Empirical, Gaussian
from xar_uq._maths.tallies import Tallies
from xar_uq._model import report
from xar_uq._model.fitted import Fitted
from xar_uq._model.outcomes import bind_errors, inspect, layout_for
from xar_uq._samples import reducing
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.labels import Names, require_dims
from xar_uq._samples.layout import Layout
from xar_uq._samples.strata import strata_of
from xar_uq._samples.tiling import Table, Where, flat, shape_of

_CHECKED_POINTS = 20_000
_CHECK_TOLERANCE = 1e-9
_CELLS_AT_ONCE, _POINTS_AT_ONCE = 64, 2**19


def verify(
    fitted: Fitted, ds: xr.Dataset, errors: object, dims: Names | None, by: Any
) -> xr.Dataset:
    points, array, cleaner = bind_errors(fitted, ds, errors)
    layout = layout_for(fitted, ds, array, dims)
    strata = None if by is None else strata_of(ds, by)
    codes = xr.DataArray(0) if strata is None else strata.codes
    require_dims(codes, layout.sizes, "by variable")
    if strata and strata.name in layout.kept_dims:
        raise ValueError(f"{strata.name!r} is kept already, since dims omits it. Drop by.")
    inspect(array, cleaner, layout)
    count = len(strata.labels) if strata else 1
    few = layout.cells * count <= _CELLS_AT_ONCE
    constants = np.array([fit.constant_sigma if fit else np.nan for fit in fitted.fits])
    blocks, bins = (256, 8192) if few else (32, 1024)
    scorer = _Scorer(layout, cleaner, fitted.family.shape, constants, count, blocks, bins)

    centre = fitted.bias(points) if fitted.recipe.bias else xr.DataArray(0.0)
    columns = array, fitted.sigma(points), centre, xr.DataArray(points.groups), codes
    table = Table.of([column.variable for column in columns], layout.sizes)
    cells = max(1, min(layout.cells, _CELLS_AT_ONCE // count))
    reduction = reducing.Reduction(scorer, _merge, _finish)
    slabs = reducing.reduce(table, layout.kept, cells, _POINTS_AT_ONCE // cells, reduction)
    rows = [row for own, _ in slabs for row in own]
    if not any(row["count"] for row in rows):
        raise ValueError(f"No point has both {cleaner.name!r} and a σ, so nothing can be verified.")

    sizes = {dim: layout.sizes[dim] for dim in layout.kept_dims}
    coords = array.isel(dict.fromkeys(layout.pooled_dims, 0), drop=True).coords.to_dataset()
    coords = coords.drop_vars([n for n in coords.coords if set(array[n].dims) - set(sizes)])
    if strata:
        sizes[strata.name] = count
        coords = coords.assign_coords({strata.name: strata.labels.rename(strata.name)})
    difference = max(largest for _, largest in slabs)
    return report.assemble(rows, sizes, coords.coords, difference, fitted)


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Tallies one piece, and checks a sample of its CRPS values."""

    layout: Layout
    cleaner: Cleaner
    shape: Gaussian | Empirical
    constants: Array
    strata: int
    blocks: int
    bins: int

    def __call__(self, where: Where, stored: Array, *others: Array) -> tuple[Tallies, float]:
        shape, times = shape_of(where), self.layout.times(where)
        values, missing = self.cleaner(stored)
        valid = np.broadcast_to(np.isfinite(others[0]) & (others[3] >= 0), shape)
        keep = (valid if missing is None else valid & ~missing).ravel().nonzero()[0]
        errors, sigma, centre, groups, codes = (flat(a, shape)[keep] for a in (values, *others))
        cell, row = np.divmod(keep, times.size)
        block = times[row] * self.blocks // self.layout.timeline.size

        errors = errors.astype(np.float64, copy=False)
        residuals = errors - centre
        z = residuals / sigma
        crps = sigma * self.shape.crps(z, groups)
        baseline = scores.crps(errors, self.constants[groups])
        size = (math.prod(shape) // times.size * self.strata, self.blocks, self.bins)
        normal, slot = self.shape.to_normal(z, groups), cell * self.strata + codes.astype(int)
        tallies = Tallies.of(slot, block, size, normal, (crps, baseline, residuals))

        share = math.prod(shape) / (self.layout.cells * self.layout.rows)
        some = slice(None, None, 1 + keep.size // math.ceil(_CHECKED_POINTS * share))
        return tallies, _check_against_properscoring(residuals[some], sigma[some])


def _check_against_properscoring(errors: Array, sigma: Array) -> float:
    """The largest difference in Gaussian CRPS, on plain, valid and aligned arrays."""
    import properscoring

    theirs = properscoring.crps_gaussian(errors, 0.0, sigma)
    differences = np.abs(scores.crps(errors, sigma) - theirs)
    if not (differences <= _CHECK_TOLERANCE * (np.abs(errors) + sigma)).all():
        raise RuntimeError(
            f"The Gaussian CRPS differs from properscoring's by up to {differences.max():.3g}. "
            "No score can be trusted: reinstall both packages, and report it if it persists."
        )
    return float(differences.max(initial=0))


def _merge(parts: list[tuple[Tallies, float]]) -> tuple[Tallies, float]:
    return functools.reduce(operator.add, (part[0] for part in parts)), max(p[1] for p in parts)


def _finish(total: tuple[Tallies, float]) -> tuple[list[dict[str, Any]], float]:
    return [report.cell_scores(total[0], cell) for cell in range(len(total[0].sums))], total[1]
