"""Tell the ways of being miscalibrated apart, and say what helps."""

import numpy as np
import scipy
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._maths import tallies
from xar_uq._maths.bootstrap import surprise
from xar_uq._model.recipe import Recipe

FAULTS = ("biased", "overconfident", "underconfident", "heavy_tailed")
_SHIFT = 0.04  # in mean PIT, which a bias of about σ/7 causes
_SPREAD = 1.25
_TAIL_SHARE = 0.025  # beyond the 99 % interval of a Gaussian fitted to the bulk
_CELLS_DESCRIBED = 8


def faults(sums: Array, covered: Array, fine_counts: Array) -> dict[str, bool]:
    """Flag what is both large enough to matter and unlikely to be chance. Rows are blocks."""
    counts, total = sums[:, tallies.COUNT], fine_counts.sum()
    edges, cumulative = (
        tallies.fine_edges(fine_counts.size),
        np.append(0, fine_counts.cumsum()) / total,
    )
    lower, median, upper = np.interp(scipy.special.ndtr([-1, 0, 1]), cumulative, edges)
    spread = (upper - lower) / 2
    inside = np.diff(np.interp(median + 2.576 * spread * np.array([-1, 1]), edges, cumulative))[0]

    def coverage_surprise(level: float) -> float:
        column = covered[:, tallies.LEVELS.tolist().index(level)]
        return surprise(column, counts, level, level * (1 - level))

    shift = sums[:, tallies.PIT].sum() / total - 0.5
    biased = abs(shift) > _SHIFT and abs(surprise(sums[:, tallies.PIT], counts, 0.5, 1 / 12)) > 1
    # σ grows to cover a bias, so the spread about the errors' own centre says little then.
    too_wide = spread < 1 / _SPREAD and not biased and coverage_surprise(0.68) > 1
    too_narrow = spread > _SPREAD and coverage_surprise(0.68) < -1
    heavy = 1 - inside > _TAIL_SHARE and total >= 200 and coverage_surprise(0.99) < -1
    # Among few rows the bulk's spread is itself uncertain, which mimics tails when σ is too small.
    heavy = heavy and not (too_narrow and 1 - inside < 1.6 * _TAIL_SHARE)
    return dict(zip(FAULTS, map(bool, (biased, too_narrow, too_wide, heavy)), strict=True))


def summary(report: xr.Dataset, recipe: Recipe) -> str:
    """A few lines on each cell, or counts of faults where there are many cells."""
    dims, size = report["count"].dims, report["count"].size
    if not dims:
        return "\n".join(_sentences(report, recipe))
    if size > _CELLS_DESCRIBED:
        lines = [f"{int((report.skill_low > 0).sum())} of {size} groups clearly beat a constant σ."]
        for fault, (name, advice) in _advice(recipe).items():
            if flagged := int(report[fault].sum()):
                lines.append(f"{name} in {flagged} of them. {advice}")
        return "\n".join(lines)
    lines = []
    for index in np.ndindex(report["count"].shape):
        places = dict(zip(dims, index, strict=True))
        lines.append(", ".join(f"{dim} = {report[dim].values[at]}" for dim, at in places.items()))
        lines += [f"  {line}" for line in _sentences(report.isel(places), recipe)]
    return "\n".join(lines)


def _advice(recipe: Recipe) -> dict[str, tuple[str, str]]:
    refit = "Refit on data more like these, or add the input that sets them apart."
    return {
        "biased": ("Biased", refit if recipe.bias else "Fit with bias=True."),
        "overconfident": ("Over-confident", refit),
        "underconfident": ("Under-confident", refit),
        "heavy_tailed": (
            "Heavy-tailed",
            refit if recipe.empirical else 'Fit with shape="empirical".',
        ),
    }


def _sentences(cell: xr.Dataset, recipe: Recipe) -> list[str]:
    if not cell["count"]:
        return ["No points to score."]
    lines = [
        f"CRPS skill over a constant σ: {float(cell.skill):.1%} (95% interval "
        f"{float(cell.skill_low):.1%} to {float(cell.skill_high):.1%}, "
        f"{int(cell['count']):,} points)."
    ]
    below = float(cell.observed_frequency.sel(probability=0.5))

    def holds(level: float) -> str:
        return f"the {level:.0%} interval holds {float(cell.coverage.sel(level=level)):.1%}"

    evidence = {
        "biased": f"{max(below, 1 - below):.0%} of observations lie "
        f"{'below' if below > 0.5 else 'above'} the forecast's median",
        "overconfident": f"σ is too small, and {holds(0.68)}",
        "underconfident": f"σ is too large, and {holds(0.68)}",
        "heavy_tailed": holds(0.99),
    }
    found = [(f, *words) for f, words in _advice(recipe).items() if cell[f]]
    lines += [f"{name}: {evidence[fault]}. {advice}" for fault, name, advice in found]
    if not found:
        lines.append(f"Calibrated as far as these data show: {holds(0.9)}.")
    return lines
