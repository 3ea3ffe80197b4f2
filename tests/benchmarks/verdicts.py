"""How often a report's verdict and paired interval are right, on 4,000 simulated rows."""

import numpy as np

from tests import real_data
from tests.benchmarks import measure
from tests.simulated import PATTERNS, equally_good, exact_model, spoiled_along_x

RUNS = 300


def _share(model, outcome, **spoil):
    reports = (model.verify(spoiled_along_x(4000, seed=s, **spoil), "error") for s in range(RUNS))
    return 100 * np.mean([outcome(report.verdict.item()) for report in reports])


def simulated():
    model = exact_model()

    def passes(verdict):
        return verdict == "calibrated"

    def blames(verdict):
        return verdict not in ("calibrated", "inconclusive")

    goals = [
        ("right, independent: calibrated", _share(model, passes), "≥", 90),
        ("right, correlation 0.9: a fault", _share(model, blames, correlation=0.9), "≤", 7),
    ]
    for name, pattern in PATTERNS.items():
        for kind, size in ("bias", 0.5), ("spread", 0.4):
            share = _share(model, passes, pattern=pattern, **{kind: size})
            goals.append((f"{kind} of ±{size}, {name}: calibrated", share, "≤", 3))
    first, second = equally_good()
    reports = [
        first.verify(spoiled_along_x(4000, seed=seed, correlation=0.9), "error", against=second)
        for seed in range(RUNS)
    ]
    holds = 100 * np.mean([report.gain_low <= 0 <= report.gain_high for report in reports])
    measure.targets(
        *goals, ("equally good, correlation 0.9: the interval holds zero", holds, "≥", 90)
    )


@real_data.needed
def real():
    """The verdict without a centre, on each case, beside what a centre would gain."""
    rows = []
    for case in real_data.CASES:
        models = (measure.default_fit(case, **options)[0] for options in ({}, {"bias": True}))
        plain, centred = (model.verify(real_data.case(case)[1], "error") for model in models)
        rows.append([f"`{case}`", 100 * float(centred.skill - plain.skill), plain.verdict.item()])
    measure.table(["case", "points gained by `bias=True`", "verdict without it"], rows)
    passed = sum(gain > 5 and verdict == "calibrated" for _, gain, verdict in rows)
    measure.targets(("cases that gain over 5 points and pass without it", passed, "≤", 0))
