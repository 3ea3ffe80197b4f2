"""Skill and fit time on the six real cases."""

import numpy as np

import xar_uq
from tests import real_data
from tests.benchmarks import measure, peers


def _run(methods, centred=False):
    """Per case and method: skill in per cent, fit seconds, and our report."""
    results = {}
    for case in real_data.CASES:
        train, test, options = real_data.case(case)
        for label, extra in methods.items():
            if label in peers.PEERS:
                predict, seconds = measure.timed(
                    peers.fit, label, *peers.matrix(train, **options), centred=centred
                )
                x, errors = peers.matrix(test, **options)
                centre, sigma = predict(x)
                report = next(value[2] for key, value in results.items() if key[0] == case)
                assert int(report["count"]) == errors.size
                skill = 1 - xar_uq.crps(errors - centre, sigma).mean() / report.crps_constant
            else:
                model, seconds = measure.timed(train.aruq.fit, "error", **options, **extra)
                report = model.verify(test, "error")
                skill = report.skill
            results[case, label] = 100 * float(skill), seconds, report
    skill, seconds = (
        np.array([[results[case, label][i] for label in methods] for case in real_data.CASES])
        for i in (0, 1)
    )
    rows = [[case, *row] for case, row in zip(real_data.CASES, skill.tolist(), strict=True)]
    rows += [["mean", *skill.mean(0).tolist()], ["fit seconds, summed", *seconds.sum(0).tolist()]]
    measure.table(["skill, %", *methods], rows)
    return skill, seconds, results


@real_data.needed
def spread():
    methods = {"auto": {}}
    if "lightgbm" in xar_uq.backends():
        methods["lightgbm plugin"] = {"backend": "lightgbm"}
    skill, seconds, _ = _run(methods | dict.fromkeys(peers.PEERS))
    behind = skill[:, -len(peers.PEERS) :].max(axis=1) - skill[:, 0]
    measure.targets(
        ("mean skill, %", skill[:, 0].mean(), "≥", 2.6),
        ("most points behind a case's best peer", behind.max(), "≤", 0.3),
        ("fit time over NGBoost's", seconds[:, 0].sum() / seconds[:, -1].sum(), "≤", 0.2),
    )


@real_data.needed
def centre():
    ours = {"bias=True": {"bias": True}, "and empirical": {"bias": True, "shape": "empirical"}}
    skill, _, results = _run(ours | dict.fromkeys(["CatBoost", "NGBoost"]), centred=True)
    coverage = [
        [case] + [100 * float(results[case, name][2].coverage.sel(level=0.99)) for name in ours]
        for case in real_data.CASES
    ]
    measure.table(["coverage of the 99 % interval", *ours], coverage, digits=1)
    measure.targets(
        ("mean skill, %", skill[:, 0].mean(), "≥", 16),
        ("cases ahead of both peers", (skill[:, 0] > skill[:, 2:].max(axis=1)).sum(), "≥", 4),
        ("lowest skill, %", skill[:, 0].min(), "≥", 0),
        (
            "calibration gap on dst",
            float(results["dst", "bias=True"][2].calibration_gap),
            "≤",
            0.08,
        ),
        (
            "cases whose empirical 99 % interval covers 97.5 %",
            sum(r[2] >= 97.5 for r in coverage),
            "≥",
            5,
        ),
    )
