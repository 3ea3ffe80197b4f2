"""The chances of rare events from `calibrate`, beside classifiers that know the threshold."""

import numpy as np

from tests import real_data
from tests.benchmarks import measure, peers
from tests.benchmarks.calibrated import _calibrated, _rows

CASES = *(case for case in real_data.CASES if case != "mass_density"), "goes_electrons"
_FEWEST_EVENTS, _SUREST, _ALL_CLEAR = 20, 1e-6, 0.01


def _log_score(chances, events):
    return -np.log(np.where(events, chances, 1 - chances).clip(_SUREST)).mean()


def _surprise(seen, expected):
    """Five more of each keep a handful of events from deciding."""
    return float((seen + 5) / (expected + 5))


def _event(case, forecast, level):
    """The % ahead of the better classifier, seen over expected, and the all-clear's surprise."""
    train, test, arguments = real_data.for_calibrate(case)
    side = -1 if case == "dst" else 1
    (x, past), (new, observed) = (_rows(ds, side * ds.observed, arguments) for ds in (train, test))
    threshold = np.quantile(past, level)
    if (events := observed > threshold).sum() < _FEWEST_EVENTS:
        return np.nan, np.nan, np.nan
    ours = forecast.exceedance(threshold) if side > 0 else forecast.cdf(-threshold - 0.5)
    ours = _rows(test, ours, arguments)[1]
    theirs = min(_log_score(peer(x, past > threshold)(new), events) for peer in peers.CLASSIFIERS)
    is_clear = ours < _ALL_CLEAR
    surprise = _surprise(events[is_clear].sum(), ours[is_clear].sum())
    return 100 * (1 - _log_score(ours, events) / theirs), events.sum() / ours.sum(), surprise


def _beyond_the_far_quantile(case, forecast):
    observed = real_data.for_calibrate(case)[1].observed
    pit = forecast.pit(observed)
    return _surprise((pit < 0.001 if case == "dst" else pit > 0.999).sum(), pit.count() / 1000)


@real_data.needed
def chances():
    rows = []
    for case in CASES:
        forecast = _calibrated(case)[0].predict(real_data.for_calibrate(case)[1])
        common, rare = (_event(case, forecast, level) for level in (0.9, 0.99))
        surprises = np.fmax(common[2], rare[2]), _beyond_the_far_quantile(case, forecast)
        rows.append([f"`{case}`", common[0], *rare[:2], *surprises])
    header = "case", "% ahead, 90th", "99th", "seen / expected, 99th", "all-clears", "beyond 99.9 %"
    measure.table(header, rows, 1)
    values = np.array([row[1:] for row in rows], float)
    leads = values[:, :2][np.isfinite(values[:, :2])]
    measure.targets(
        (f"events of {leads.size} on which it is ahead", (leads > 0).sum(), "≥", 15),
        ("mean % ahead", leads.mean(), "≥", 4),
        (
            "cases with a ratio of 2 or more in the last two columns",
            (values[:, 3:].max(axis=1) >= 2).sum(),
            "≤",
            1,
        ),
    )
