"""Compare two versions of the method on the same cases, forward splits and seeds.

No test year is read. Scores are cached by version, so a baseline is fitted only once:

    python -m tests.benchmarks.paired before                    # scores the working tree
    python -m tests.benchmarks.paired after --against before    # after a change
"""

import argparse
import contextlib
import itertools
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

import xar_uq
from tests import networks, real_data
from tests.benchmarks import measure

CACHE = Path(os.environ.get("XAR_UQ_CACHE", Path(__file__).parents[2] / ".benchmark_cache"))
SEEDS = 0, 1, 2
FORWARD_SPLITS = (0.55, 0.7), (0.7, 0.85), (0.85, 1.0)  # each test stretch, as shares of the times
STORM_SPLITS = (0.9, 0.96), (0.95, 0.98), (0.97, 0.99)  # the driver's calm and stormy quantiles
TRAINING_ROWS, SCORED_ROWS = 12_000, 10_000
CASES = {
    "σ alone": real_data.ALL_CASES,
    "calibrate": real_data.ALL_CASES,
    "storms": tuple(real_data.STORM_DRIVERS),
    "recent errors": tuple(real_data.DELAYS),
}
RARE = 0.01  # the share of training values that count as events


class Version(NamedTuple):
    """A variant of the method. ``name`` keys its cached scores."""

    name: str
    patch: object = contextlib.nullcontext  # gives a context in which the variant holds
    first_seed: int = 0
    trains_networks_alike: bool = True  # so that versions may share the networks of one task


class Gain(NamedTuple):
    """Points by which one version is ahead of another."""

    mean: float
    error: float  # the standard error over cases
    surest: float  # the greatest gain that one case shows in every split and seed
    case: str

    @property
    def beats_chance(self) -> bool:
        return self.mean > max(2 * self.error, 0.1)

    def __str__(self) -> str:
        return f"{self.mean:+.2f} ± {self.error:.2f}"


def forward_split(ds, start, end):
    """The times before a share of the record, and a later stretch beyond the longest lead."""
    times, (dim,) = ds.time.values, ds.time.dims
    first, last = np.sort(times)[[int(start * times.size), int(end * times.size) - 1]]
    longest_lead = np.timedelta64(int(ds.lead.max()) if "lead" in ds.dims else 0, "h")
    is_scored = (times >= first) & (times <= last)
    return ds.isel({dim: times < first - longest_lead}), ds.isel({dim: is_scored})


def _thinned(ds):
    (dim,) = ds.time.dims
    return ds.isel({dim: slice(None, None, 1 + ds.error.size // SCORED_ROWS)})


def _splits(suite, case):
    """For each split: the training rows, the scored rows, and a function that forecasts those."""
    if suite == "storms":
        for calm, stormy in STORM_SPLITS:
            train, later, options = real_data.storm_split(case, calm, stormy, training_years=True)
            options |= {"bias": True, "shape": "empirical", "max_rows": TRAINING_ROWS // 2}
            yield train, _thinned(later), _by_fit(options)
    elif suite == "recent errors":
        past, _, options = real_data.case(case[0])
        (dim,) = past.time.dims
        past = past.dropna(
            dim, how="any" if past.error.ndim == 1 else "all", subset=["error", *options["inputs"]]
        )
        past = past.isel({dim: slice(-2 * TRAINING_ROWS, None)})
        options |= {"bias": True, "shape": "empirical", "backend": "spline"}
        options |= {"delay": real_data.delay_of(past, case[1])}
        for shares in FORWARD_SPLITS:
            yield *forward_split(past, *shares), _by_fit(options, errors="error")
    else:
        is_plain = suite == "σ alone"
        past, _, options = (real_data.case if is_plain else real_data.for_calibrate)(case)
        options |= {"max_rows": TRAINING_ROWS}
        for shares in FORWARD_SPLITS:
            train, later = forward_split(past, *shares)
            yield (
                train,
                _thinned(later),
                _by_fit(options) if is_plain else _calibrated(case, options),
            )


def _by_fit(options, **hindcast):
    def forecast(train, later, seed):
        model = xar_uq.fit(train, "error", **options, seed=seed)
        return model.predict(later, "forecast", **hindcast)

    return forecast


def _calibrated(case, options):
    """The choices are given, which saves their trials and keeps both versions to the same ones."""
    choices = real_data.known_target(case) | {"bias": True, "shape": "varying", "screen": False}

    def forecast(train, later, seed):
        return xar_uq.calibrate(train, **options, **choices, seed=seed).predict(later)

    return forecast


def _skills(forecast, train, later, is_falling):
    """In points: the CRPS over a constant σ's, and a rare event's log score over its rate's."""
    observed = later.forecast + later.error if "observed" not in later else later.observed
    past = train.forecast + train.error if "observed" not in train else train.observed
    crps = forecast.crps(observed)
    constant = float(abs(past - train.forecast).mean()) * np.sqrt(np.pi / 2)
    baseline = xar_uq.crps(observed - later.forecast, constant).where(crps.notnull())

    threshold = float(past.quantile(RARE if is_falling else 1 - RARE))
    chance_above = forecast.exceedance(threshold).clip(1e-6, 1 - 1e-6)
    chance_of_outcome = chance_above.where(observed > threshold, 1 - chance_above)
    log_score = -np.log(chance_of_outcome).where(crps.notnull()).mean()
    entropy = scipy.stats.entropy([RARE, 1 - RARE])
    return 100 * float(1 - crps.mean() / baseline.mean()), 100 * float(1 - log_score / entropy)


def _path(version, suite, case):
    return CACHE / version.name.replace("/", " ") / suite / f"{case}.npy"


def _score_case(versions, suite, case):
    """Cache each version's (split, seed, measure) skills."""
    warnings.simplefilter("ignore")
    versions = [version for version in versions if not _path(version, suite, case).exists()]
    skills = {version: [] for version in versions}
    splits = _splits(suite, case) if versions else ()
    for (train, later, forecast), seed in itertools.product(splits, SEEDS):
        for version in versions:
            sharing = networks.shared if version.trains_networks_alike else contextlib.nullcontext
            with version.patch(), sharing():
                result = forecast(train, later, version.first_seed + seed)
                skills[version].append(_skills(result, train, later, "dst" in case))
    for version, values in skills.items():
        path = _path(version, suite, case)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, np.reshape(values, (-1, len(SEEDS), 2)))


def score(versions, suite):
    """Each version's skills as (case, split, seed, CRPS and tail), fitting what is not cached."""
    cases = CASES[suite]
    measure.in_processes(_score_case, itertools.repeat(versions), itertools.repeat(suite), cases)
    return [np.array([np.load(_path(v, suite, case)) for case in cases]) for v in versions]


def gain(ahead, behind, cases):
    """From two versions' (case, split, seed) skills."""
    differences = ahead - behind
    by_case, least = differences.mean(axis=(1, 2)), differences.min(axis=(1, 2))
    best = cases[least.argmax()]
    name = best if isinstance(best, str) else best[0]
    return Gain(by_case.mean(), scipy.stats.sem(by_case), least.max(), name)


def seed_spread(skills):
    """For each case, the % of CRPS between its best and worst seed, averaged over the splits."""
    crps = 100 - skills[..., 0]
    return 100 * (np.ptp(crps, axis=2) / crps.mean(axis=2)).mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="under which the working tree's scores are cached")
    parser.add_argument("--against", help="the name of scores that were cached before")
    parser.add_argument("--suites", nargs="+", choices=list(CASES), default=list(CASES)[:3])
    arguments = parser.parse_args()
    rows = []
    for suite in arguments.suites:
        cases, baseline = CASES[suite], Version(arguments.against or arguments.name)
        if arguments.against and not _path(baseline, suite, cases[0]).exists():
            parser.error(f"no scores of {suite!r} are cached under {arguments.against!r}")
        new, old = score([Version(arguments.name)], suite) + score([baseline], suite)
        crps, tail = (gain(new[..., column], old[..., column], cases) for column in (0, 1))
        rows.append([suite, new[..., 0].mean(), crps, tail, seed_spread(new).max()])
    header = "suite", "skill", "gain in CRPS", "in the tail", "most % of CRPS between seeds"
    measure.table(header, rows)


if __name__ == "__main__":
    main()
