"""Find the places whose errors foretell another's, as an upstream station's do."""

import math
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._maths.in_time.decay import DecayingSums, decay
from xar_uq._stages.recent.memory import RunningSums
from xar_uq._stages.recent.timing import Timing

_MOST_SERIES, _MOST_POINTS = 512, 100_000  # every pair is compared, so these bound the time
_LINKS = 2  # along a chain of stations, one on each side
_EVIDENCE = 4.5  # standard errors, since the best of many series is picked


class Neighbour(NamedTuple):
    """For each of some rows, one other place to look at."""

    place: Array
    slope: Array


def best_neighbours(
    recall: RunningSums, own: DecayingSums, timing: Timing
) -> dict[str, Array] | None:
    """For each place, the others that say most beyond what it and the mean of all say."""
    z = recall.rows.residual
    ids, series = np.unique(recall.rows.station, return_inverse=True)
    steps = np.round((recall.moments.valid - recall.moments.valid[0]) / timing.step)
    _, firsts, moment = np.unique(steps, return_index=True, return_inverse=True)
    times = recall.moments.valid[firsts]
    if ids.size > _MOST_SERIES:
        return None
    stride = 1 + times.size * ids.size // _MOST_POINTS
    now, seen = np.zeros((2, ids.size, times[::stride].size))
    chosen = moment % stride == 0
    now[series[chosen], moment[chosen] // stride] = z[chosen]
    seen[series[chosen], moment[chosen] // stride] = 1
    cutoffs = times[::stride] - max(timing.shortest - timing.step / 4, timing.step * 3 / 4)
    reading = own.at(ids.repeat(cutoffs.size), np.tile(cutoffs, ids.size))
    (fading,) = decay(reading.ages, timing.constants[:1])
    past = (reading.sums[0, 0] * fading / (reading.sums[0, -1] * fading + 0.1)).reshape(now.shape)
    mean, cycles = past.mean(axis=0), timing.span / timing.cycle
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
    return {"ids": ids, "place": ids[others], "slope": slopes} if slopes.any() else None


def links(found: dict[str, Array] | None, series: Array) -> list[Neighbour]:
    """The links of each row's place. A new place has a slope of zero."""
    if found is None:
        return []
    places, known = look_up(found["ids"], series)
    slopes = found["slope"][:, places] * known
    return [Neighbour(*link) for link in zip(found["place"][:, places], slopes, strict=True)]
