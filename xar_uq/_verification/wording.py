"""A report's summary: what was found, where it is worst, and what helps."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from xar_uq._base.errors import listing
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._verification.diagnosis import FaultFinding
from xar_uq._verification.report import Cell
from xar_uq._verification.statistics.tallies import LEVELS

_CELLS_DESCRIBED, _HINTS = 8, 3
_BY_CHANCE = 0.05  # of cells may be flagged though all are right
_TITLES = {
    "biased": "Biased",
    "overconfident": "Over-confident",
    "underconfident": "Under-confident",
    "heavy_tailed": "Heavy-tailed",
    "uneven": "Uneven",
    "events": "Events",
}
_TOO_LITTLE = "no fault was found, but the data are too few or too correlated to rule one out"
_UNSURE = "the forecast looks wrong, but the data are too few or too correlated to be sure"


def summary(
    cells: list[Cell | None],
    label_of: Callable[[int], str] | None,
    recipe: Recipe,
    foreign: Sequence[Hashable],
) -> str:
    """``label_of`` names a cell, if there are several. ``foreign`` groupers are not inputs."""
    if label_of is None:
        lines = _sentences(cells[0], recipe)
    elif len(cells) <= _CELLS_DESCRIBED:
        lines = []
        for place, cell in enumerate(cells):
            lines += [label_of(place), *(f"  {line}" for line in _sentences(cell, recipe))]
    else:
        lines = _overview({place: c for place, c in enumerate(cells) if c}, label_of, recipe)
    if foreign and any(cell and cell.diagnosis.findings for cell in cells):
        lines.append(
            f"The model does not know {listing(foreign)}. If that depends on the outcome, as a "
            "choice of observed storms does, such faults are expected: grouping by the outcome "
            "makes even a perfect forecast look wrong."
        )
    return "\n".join(lines)


def _advice(finding: FaultFinding, recipe: Recipe) -> str:
    if finding.remedy == "onset":
        if recipe.is_calibrated:
            return "Refit on a record with more such events, or add an input that foretells them."
        return "Use calibrate, whose chances can depend on the level of the value."
    if finding.remedy == "centre" and not recipe.bias:
        return "Fit with bias=True."
    if finding.remedy == "shape" and not recipe.empirical:
        return 'Fit with shape="empirical".'
    if finding.remedy == "skew" and not recipe.varying:
        return (
            'Fit with shape="varying".' if recipe.bias else 'Fit with bias=True, shape="varying".'
        )
    advice = "Refit on data more like these, or add the input that sets them apart."
    drifts = finding.fault in ("biased", "overconfident", "underconfident") and not recipe.recent
    return advice + " If the errors drift, delay= follows them." * drifts


def _with_interval(cell: Cell, name: str) -> str:
    value, low, high = (cell.values[name + end] for end in ("", "_low", "_high"))
    interval = (
        "too few times for an interval"
        if math.isnan(low)
        else f"95% interval {low:.1%} to {high:.1%}"
    )
    return f"{value:.1%} ({interval}"


def _sentences(cell: Cell | None, recipe: Recipe) -> list[str]:
    if cell is None:
        return ["No points to score."]
    skill, count = _with_interval(cell, "skill"), cell.values["count"]
    lines = [f"CRPS skill over a constant σ: {skill}, {count:,} point{'s' * (count > 1)})."]
    if "gain" in cell.values:
        shared = f", on {cell.values['shared']:.0%} of them" * bool(cell.values["shared"] < 0.995)
        lines.append(f"CRPS gain over the other model: {_with_interval(cell, 'gain')}{shared}).")
    elif "shared" in cell.values:
        lines.append("The other model can score none of these points.")
    given: set[str] = set()

    def line(title: str, finding: FaultFinding) -> str:
        advice = _advice(finding, recipe)
        text = f"{title}: {finding.evidence}." + f" {advice}" * (advice not in given)
        given.add(advice)
        return text

    lines += [line(_TITLES[finding.fault], finding) for finding in cell.diagnosis.findings]
    holds = f"90% interval holds {cell.values['coverage'][LEVELS.searchsorted(0.9)]:.1%}"
    if cell.diagnosis.verdict == "calibrated":
        lines.append(f"Calibrated, overall and along each input: the {holds}.")
    elif cell.diagnosis.verdict == "inconclusive":
        reason = _UNSURE if cell.diagnosis.hints and cell.values["count"] >= 10 else _TOO_LITTLE
        lines.append(f"Inconclusive: {reason}. The {holds}.")
    # A wrong centre costs the most skill, so a hint of one is worth giving beside other faults.
    hints = [
        hint
        for hint in cell.diagnosis.hints
        if (not given and cell.values["count"] >= 10)
        or (hint.remedy == "centre" and _advice(hint, recipe) not in given)
    ]
    lines += [line("Possibly chance", hint) for hint in hints[:_HINTS]]
    return lines + _unsupported([cell])


def events(cells: list[Cell | None], names: list[str]) -> list[str]:
    """Each event's counts over all the cells, and those of its all-clear."""
    keys = "expected_events", "observed_events", "clear_expected", "clear_observed"
    totals = np.sum([[cell.values[key] for key in keys] for cell in cells if cell], axis=0)
    template = "{}: {:,.0f} expected and {:,.0f} observed; "
    template += "where the chance was under 1%, {:,.0f} and {:,.0f}."
    described = zip(names[:_CELLS_DESCRIBED], totals.T, strict=False)
    return [template.format("A" + name[1:], *counts) for name, counts in described]


def _unsupported(cells: list[Cell]) -> list[str]:
    """How the forecast held away from the training data, unless hardly a point was there."""
    far = [cell.values for cell in cells if "unsupported_count" in cell.values]
    counts = np.array([values["unsupported_count"] for values in far])
    share = counts.sum() / sum(cell.values["count"] for cell in cells)
    if counts.sum() < 10 and share < 0.01:
        return []
    held = np.average([values["unsupported_coverage"] for values in far], axis=0, weights=counts)
    return [
        f"Unsupported: {counts.sum():,} point{'s' * int(counts.sum() > 1)} ({share:.1%}) had no "
        f"training data nearby. There the 90% interval holds {held[LEVELS.searchsorted(0.9)]:.1%}."
    ]


def _overview(cells: dict[int, Cell], label_of: Callable[[int], str], recipe: Recipe) -> list[str]:
    """Counts over the cells that have data, and the worst cell for each fault."""

    def share(count: int) -> str:
        return f"in {count:,} of {len(cells):,} cells"

    def count(name: str, sign: int) -> int:
        return sum(sign * cell.values.get(name, np.nan) > 0 for cell in cells.values())

    lines = [f"Clearly better than a constant σ {share(count('skill_low', 1))} with data."]
    if any("gain" in cell.values for cell in cells.values()):
        better, worse = count("gain_low", 1), count("gain_high", -1)
        lines.append(
            f"Clearly better than the other model {share(better)}, and worse in {worse:,}."
        )
    for fault, title in _TITLES.items():
        found = [
            (f, place)
            for place, c in cells.items()
            for f in c.diagnosis.findings
            if f.fault == fault
        ]
        if found:
            worst, place = max(found, key=lambda pair: pair[0].size)
            lines.append(
                f"{title} {share(len({place for _, place in found}))}, most at {label_of(place)}: "
                f"{worst.evidence}. {_advice(worst, recipe)}"
            )
    verdicts = [cell.diagnosis.verdict for cell in cells.values()]
    if 0 < sum(bool(cell.diagnosis.findings) for cell in cells.values()) <= _BY_CHANCE * len(cells):
        lines.append("So few faults among so many cells can arise by chance.")
    if unsure := verdicts.count("inconclusive"):
        lines.append(f"Inconclusive {share(unsure)}: {_TOO_LITTLE}.")
    if (passed := verdicts.count("calibrated")) == len(cells):
        lines.append(f"Calibrated {share(passed)}.")
    elif passed:
        lines.append(f"Free of faults, on enough evidence, {share(passed)}.")
    return lines + _unsupported(list(cells.values()))
