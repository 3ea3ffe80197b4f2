"""Write a verification report's summary: what was found, where it is worst, and what helps.

This is the last step of verification, and computes no statistics. A *cell* is a part of the data
that has its own scores and verdict. A *finding* is a significant fault in a cell, and a *hint* is
a large effect that may be chance. The model's `Recipe` says which options it was fitted with, so
that the advice names only options that are not in use already.
"""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from xar_uq._base.errors import quoted_list
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._verification.diagnosis import FaultFinding
from xar_uq._verification.report import CellResult
from xar_uq._verification.statistics.tallies import INTERVAL_LEVELS

_MAX_CELLS_DESCRIBED = 8  # a report with more gets an overview
_MAX_EVENTS_DESCRIBED = 8
_MAX_HINTS = 3
_MIN_POINTS_FOR_HINTS = 10
_FALSE_ALARM_SHARE = 0.05  # of the cells, which may be flagged though all are right
_INDEX_OF_90 = INTERVAL_LEVELS.searchsorted(0.9)  # the interval whose coverage is quoted
_FAULT_TITLES = {
    "biased": "Biased",
    "overconfident": "Over-confident",
    "underconfident": "Under-confident",
    "heavy_tailed": "Heavy-tailed",
    "uneven": "Uneven",
    "events": "Events",
}
# The two reasons for an inconclusive verdict.
_NO_FAULT_FOUND = "no fault was found, but the data are too few or too correlated to rule one out"
_ONLY_HINTS = "the forecast looks wrong, but the data are too few or too correlated to be sure"


def summary(
    cells: list[CellResult | None],
    label_of: Callable[[int], str] | None,
    recipe: Recipe,
    unknown_groupers: Sequence[Hashable],
) -> str:
    """Describe each cell in turn, or give an overview if there are many.

    Parameters
    ----------
    cells : list
        Each cell's result, or None if it has no points.
    label_of : callable or None
        Names a cell, given its index. None if the report is not divided into cells.
    recipe : Recipe
        The model's options.
    unknown_groupers : sequence
        The variables in ``by=`` that the model does not use. Grouping by one that depends on the
        outcome is the forecaster's dilemma (Lerch et al., 2017), and so earns a caution.
    """
    if label_of is None:
        lines = _describe_cell(cells[0], recipe)
    elif len(cells) <= _MAX_CELLS_DESCRIBED:
        lines = []
        for index, cell in enumerate(cells):
            lines.append(label_of(index))
            lines += [f"  {line}" for line in _describe_cell(cell, recipe)]
    else:
        cells_with_data = {index: cell for index, cell in enumerate(cells) if cell}
        lines = _overview(cells_with_data, label_of, recipe)
    if unknown_groupers and any(cell and cell.diagnosis.findings for cell in cells):
        lines.append(
            f"The model does not know {quoted_list(unknown_groupers)}. "
            "If that depends on the outcome, "
            "as a choice of observed storms does, such faults are expected: grouping by the "
            "outcome makes even a perfect forecast look wrong."
        )
    return "\n".join(lines)


def event_lines(cells: list[CellResult | None], names: list[str]) -> list[str]:
    """A line for each event, with its expected and observed counts over all the cells.

    ``names`` are the events in words, and begin with "above" or "at or below". Each line also
    gives the counts under an all-clear, which is a forecast probability below 1 %.
    """
    keys = "expected_events", "observed_events", "all_clear_expected", "all_clear_observed"
    totals = np.sum([[cell.values[key] for key in keys] for cell in cells if cell], axis=0)
    lines = []
    for name, counts in zip(names[:_MAX_EVENTS_DESCRIBED], totals.T, strict=False):
        expected, observed, all_clear_expected, all_clear_observed = counts
        title = "A" + name.removeprefix("a")  # capitalises "above" or "at"
        lines.append(
            f"{title}: {expected:,.0f} expected and {observed:,.0f} observed; where the chance "
            f"was under 1%, {all_clear_expected:,.0f} and {all_clear_observed:,.0f}."
        )
    return lines


def _advice(finding: FaultFinding, recipe: Recipe) -> str:
    """What to do about a fault: an option that the model lacks, or else better data."""
    if finding.remedy == "onset":
        if recipe.is_calibrated:
            return "Refit on a record with more such events, or add an input that foretells them."
        return "Use calibrate, whose chances can depend on the level of the value."
    if finding.remedy == "centre" and not recipe.bias:
        return "Fit with bias=True."
    if finding.remedy == "shape" and not recipe.empirical:
        return 'Fit with shape="empirical".'
    if finding.remedy == "skew" and not recipe.varying:
        if recipe.bias:
            return 'Fit with shape="varying".'
        return 'Fit with bias=True, shape="varying".'
    advice = "Refit on data more like these, or add the input that sets them apart."
    may_be_drift = finding.fault in ("biased", "overconfident", "underconfident")
    if may_be_drift and not recipe.uses_recent_errors:
        advice += " If the errors drift, delay= follows them."
    return advice


def _count_of_points(count: int) -> str:
    return f"{count:,} points" if count > 1 else f"{count:,} point"


def _with_interval(cell: CellResult, name: str, remark: str) -> str:
    """A cell's "skill" or "gain" in per cent, then its interval and a remark in brackets."""
    low, high = cell.values[f"{name}_low"], cell.values[f"{name}_high"]
    if math.isnan(low):
        interval = "too few times for an interval"
    else:
        interval = f"95% interval {low:.1%} to {high:.1%}"
    return f"{cell.values[name]:.1%} ({interval}{remark})"


def _describe_cell(cell: CellResult | None, recipe: Recipe) -> list[str]:
    """All the lines on one cell: its skill, its verdict, and its points far from training data."""
    if cell is None:
        return ["No points to score."]
    return _skill_lines(cell) + _verdict_lines(cell, recipe) + _unsupported_lines([cell])


def _skill_lines(cell: CellResult) -> list[str]:
    """The CRPS against a constant σ, and against another model if one was given."""
    points = _count_of_points(cell.values["count"])
    skill = _with_interval(cell, "skill", f", {points}")
    lines = [f"CRPS skill over a constant σ: {skill}."]
    if "gain" in cell.values:
        paired_share = cell.values["paired_share"]
        remark = f", on {paired_share:.0%} of them" if paired_share < 0.995 else ""
        lines.append(f"CRPS gain over the other model: {_with_interval(cell, 'gain', remark)}.")
    elif "paired_share" in cell.values:
        lines.append("The other model can score none of these points.")
    return lines


def _verdict_lines(cell: CellResult, recipe: Recipe) -> list[str]:
    """A cell's faults, or why it has none, and then its hints. No advice is given twice."""
    diagnosis = cell.diagnosis
    advice_so_far: set[str] = set()

    def describe(title: str, finding: FaultFinding) -> str:
        """The evidence for a finding, and its advice if that is new."""
        line = f"{title}: {finding.evidence}."
        advice = _advice(finding, recipe)
        if advice in advice_so_far:
            return line
        advice_so_far.add(advice)
        return f"{line} {advice}"

    lines = [describe(_FAULT_TITLES[finding.fault], finding) for finding in diagnosis.findings]
    has_enough_points = cell.values["count"] >= _MIN_POINTS_FOR_HINTS
    coverage = f"90% interval holds {cell.values['coverage'][_INDEX_OF_90]:.1%}"
    if diagnosis.verdict == "calibrated":
        lines.append(f"Calibrated, overall and along each input: the {coverage}.")
    elif diagnosis.verdict == "inconclusive":
        reason = _ONLY_HINTS if diagnosis.hints and has_enough_points else _NO_FAULT_FOUND
        lines.append(f"Inconclusive: {reason}. The {coverage}.")

    hints = diagnosis.hints
    if diagnosis.findings or not has_enough_points:
        # A wrong centre costs the most skill, so a hint of one is given even beside other faults.
        hints = [
            hint
            for hint in hints
            if hint.remedy == "centre" and _advice(hint, recipe) not in advice_so_far
        ]
    return lines + [describe("Possibly chance", hint) for hint in hints[:_MAX_HINTS]]


def _unsupported_lines(cells: list[CellResult]) -> list[str]:
    """A line on the coverage away from the training data, unless hardly a point was there."""
    affected = [cell.values for cell in cells if "unsupported_count" in cell.values]
    counts = np.array([values["unsupported_count"] for values in affected])
    total = counts.sum()
    share = total / sum(cell.values["count"] for cell in cells)
    if total < 10 and share < 0.01:
        return []
    coverages = [values["unsupported_coverage"] for values in affected]
    coverage = np.average(coverages, axis=0, weights=counts)[_INDEX_OF_90]
    return [
        f"Unsupported: {_count_of_points(total)} ({share:.1%}) had no "
        f"training data nearby. There the 90% interval holds {coverage:.1%}."
    ]


def _overview(
    cells: dict[int, CellResult], label_of: Callable[[int], str], recipe: Recipe
) -> list[str]:
    """Count the outcomes among many cells, and name the worst cell for each fault.

    ``cells`` holds the cells that have data, by their index in the report.
    """

    def in_cells(count: int) -> str:
        return f"in {count:,} of {len(cells):,} cells"

    def values_of(name: str) -> list[float]:
        return [cell.values.get(name, np.nan) for cell in cells.values()]

    skilful = sum(low > 0 for low in values_of("skill_low"))
    lines = [f"Clearly better than a constant σ {in_cells(skilful)} with data."]
    if any("gain" in cell.values for cell in cells.values()):
        better = sum(low > 0 for low in values_of("gain_low"))
        worse = sum(high < 0 for high in values_of("gain_high"))
        lines.append(
            f"Clearly better than the other model {in_cells(better)}, and worse in {worse:,}."
        )

    for fault, title in _FAULT_TITLES.items():
        cases = [
            (finding, index)
            for index, cell in cells.items()
            for finding in cell.diagnosis.findings
            if finding.fault == fault
        ]
        if cases:
            worst, worst_index = max(cases, key=lambda case: case[0].size)
            affected = len({index for _, index in cases})
            lines.append(
                f"{title} {in_cells(affected)}, most at {label_of(worst_index)}: "
                f"{worst.evidence}. {_advice(worst, recipe)}"
            )
    faulty = sum(bool(cell.diagnosis.findings) for cell in cells.values())
    if 0 < faulty <= _FALSE_ALARM_SHARE * len(cells):
        lines.append("So few faults among so many cells can arise by chance.")

    verdicts = [cell.diagnosis.verdict for cell in cells.values()]
    inconclusive = verdicts.count("inconclusive")
    calibrated = verdicts.count("calibrated")
    if inconclusive:
        lines.append(f"Inconclusive {in_cells(inconclusive)}: {_NO_FAULT_FOUND}.")
    if calibrated == len(cells):
        lines.append(f"Calibrated {in_cells(calibrated)}.")
    elif calibrated:
        lines.append(f"Free of faults, on enough evidence, {in_cells(calibrated)}.")
    return lines + _unsupported_lines(list(cells.values()))
