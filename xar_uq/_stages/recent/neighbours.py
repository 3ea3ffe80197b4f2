"""Find the series whose errors foretell another's, as an upstream station's do."""

import math
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.decay import Sums, decay
from xar_uq._stages.recent.events import Events
from xar_uq._stages.recent.memory import cutoffs_of
from xar_uq._stages.recent.settings import Scales

_MOST_SERIES, _MOST_POINTS, _LINKS = 512, 100_000, 2
_EVIDENCE = 4.5  # standard errors, since the best of many series is picked


class Link(NamedTuple):
    """For each of some rows, one other series to look at."""

    series: Array
    delay: Array  # that series' own
    slope: Array


def find(events: Events, z: Array, own: Sums, scales: Scales) -> dict[str, Array] | None:
    """For each series, the others that say most beyond what it and the mean of all say."""
    ids, first, series = np.unique(events.series, return_index=True, return_inverse=True)
    times, moment = np.unique(events.time, return_inverse=True)
    if ids.size > _MOST_SERIES or scales.delays_vary:
        return None
    stride = 1 + times.size * ids.size // _MOST_POINTS
    now, seen = np.zeros((2, ids.size, times[::stride].size))
    chosen = moment % stride == 0
    now[series[chosen], moment[chosen] // stride] = z[chosen]
    seen[series[chosen], moment[chosen] // stride] = 1
    cutoffs = cutoffs_of(times[::stride], np.array(scales.typical))
    reading = own.at(ids.repeat(cutoffs.size), np.tile(cutoffs, ids.size))
    (fading,) = decay(reading.ages, scales.constants[:1])
    past = (reading.sums[0, 0] * fading / (reading.sums[0, -1] * fading + 0.1)).reshape(now.shape)
    mean, cycles = past.mean(axis=0), float(np.ptp(times)) / scales.cycle
    others, slopes = np.zeros((_LINKS, ids.size), int), np.zeros((_LINKS, ids.size))
    for place, rows in enumerate(seen > 0):
        known = [np.ones(mean.size), past[place]] + [mean] * (ids.size > 2)
        for link in range(_LINKS if rows.sum() > 20 else 0):
            basis = np.linalg.qr(np.array(known)[:, rows].T)[0]
            table = np.vstack([now[place], past])[:, rows]
            target, *_ = table = table - table @ basis @ basis.T
            powers, products = (table[1:] ** 2).sum(axis=1) + 1e-6, table[1:] @ target
            best = int((products**2 / powers).argmax())
            correlation = abs(products[best]) / math.sqrt(powers[best] * (target @ target) + 1e-12)
            if correlation * math.sqrt(min(rows.sum(), cycles)) < _EVIDENCE:
                break
            others[link, place], slopes[link, place] = best, products[best] / powers[best]
            known.append(past[best])
    found = {"ids": ids, "series": ids[others], "delay": events.delay[first][others]}
    return found | {"slope": slopes} if slopes.any() else None


def links(found: dict[str, Array] | None, series: Array) -> list[Link]:
    """The links of each row's series. A new series has a slope of zero."""
    if found is None:
        return []
    places = found["ids"].searchsorted(series).clip(max=found["ids"].size - 1)
    slopes = found["slope"][:, places] * (found["ids"][places] == series)
    parts = found["series"][:, places], found["delay"][:, places], slopes
    return [Link(*link) for link in zip(*parts, strict=True)]
