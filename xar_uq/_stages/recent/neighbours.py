"""Find the stations whose errors foretell another station's, as an upstream station's do.

The stage of recent errors gives each station up to two such neighbours, whose recent errors become
predictors of its next error. They are chosen once, in fitting, by forward selection on partial
correlations. Positions play no part: a neighbour may lie anywhere.

z is the standardised residual, (error − centre) / σ, without any persistent shift.
"""

import math
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._maths.in_time.decay import DecayingSums, decay
from xar_uq._stages.recent.memory import RunningSums
from xar_uq._stages.recent.timing import Timing

# Every pair of stations is compared, so these two bound the time.
_MOST_STATIONS = 512  # with more stations, none gets neighbours
_MOST_POINTS = 100_000  # stations × times

_NEIGHBOURS_PER_STATION = 2  # along a chain of stations, one on each side
_LEAST_T = 4.5  # standard errors; so many, since the best of many stations is picked
_TOO_FEW_TIMES = 20  # a station with no more errors than this gets no neighbour
_PRIOR_ROWS = 0.1  # of zeros in a recent mean, so that it fades when no errors arrive


class Neighbour(NamedTuple):
    """For each of some rows, another station whose recent errors foretell the row's."""

    station: Array  # (row,): its key
    slope: Array  # (row,): of the row's z on that station's recent mean z


class _StationTables(NamedTuple):
    """The training record on a grid. Each field is (station, time)."""

    z: Array  # zero where there is no row
    is_observed: Array
    recent_z: Array  # the mean of the newest z that a forecast for that time could use


def best_neighbours(
    sums: RunningSums, station_sums: DecayingSums, timing: Timing
) -> dict[str, Array] | None:
    """Choose for each station the others that say most, beyond its own past and the network's.

    Parameters
    ----------
    sums
        Holds the training rows and their times.
    station_sums
        Decaying sums by station, whose first quantity is z and whose last is the weight.
    timing
        The time scales of the training record.

    Returns
    -------
    dict or None
        ``"ids"`` has the (station,) sorted keys. ``"place"`` has the key of each (neighbour,
        station), and ``"slope"`` its slope, which is zero for a neighbour that was not found.
        None if no station has a neighbour, or if there are too many stations.
    """
    keys, station_of_row = np.unique(sums.rows.station, return_inverse=True)
    if keys.size > _MOST_STATIONS:
        return None
    tables = _tabulate(sums, station_sums, timing, keys, station_of_row)
    network_z = tables.recent_z.mean(axis=0)
    cycle_count = timing.span / timing.cycle

    neighbours = np.zeros((_NEIGHBOURS_PER_STATION, keys.size), int)
    slopes = np.zeros((_NEIGHBOURS_PER_STATION, keys.size))
    for station, is_observed in enumerate(tables.is_observed):
        if is_observed.sum() <= _TOO_FEW_TIMES:
            continue
        independent_times = min(is_observed.sum(), cycle_count)
        controls = [np.ones(network_z.size), tables.recent_z[station]]
        if keys.size > 2:  # the mean of only two would leave nothing of the other station
            controls.append(network_z)
        for rank in range(_NEIGHBOURS_PER_STATION):
            best, slope, correlation = _best_addition(tables, station, controls)
            if correlation * math.sqrt(independent_times) < _LEAST_T:
                break
            neighbours[rank, station] = best
            slopes[rank, station] = slope
            controls.append(tables.recent_z[best])
    return {"ids": keys, "place": keys[neighbours], "slope": slopes} if slopes.any() else None


def neighbours_of(chosen: dict[str, Array] | None, stations: Array) -> list[Neighbour]:
    """Look up the first and second neighbours of some (row,) station keys.

    ``chosen`` is the result of `best_neighbours`. A station that is not in it gets slopes of zero.
    """
    if chosen is None:
        return []
    indices, is_known = look_up(chosen["ids"], stations)
    keys = chosen["place"][:, indices]
    slopes = chosen["slope"][:, indices] * is_known
    return [Neighbour(key, slope) for key, slope in zip(keys, slopes, strict=True)]


def _tabulate(
    sums: RunningSums,
    station_sums: DecayingSums,
    timing: Timing,
    keys: Array,
    station_of_row: Array,
) -> _StationTables:
    """Put the rows on a grid of stations and valid times, with the times thinned if they are many.

    ``keys`` is (station,) and sorted, and ``station_of_row`` is (row,) indices into it.
    """
    valid = sums.times.valid
    steps = np.round((valid - valid[0]) / timing.step)
    _, first_rows, time_of_row = np.unique(steps, return_index=True, return_inverse=True)
    stride = 1 + first_rows.size * keys.size // _MOST_POINTS
    times = valid[first_rows][::stride]

    is_kept = time_of_row % stride == 0
    cells = station_of_row[is_kept], time_of_row[is_kept] // stride
    z = np.zeros((keys.size, times.size))
    z[cells] = sums.rows.residual[is_kept]
    is_observed = np.zeros(z.shape, bool)
    is_observed[cells] = True

    # A quarter of a step allows for times that are a little off the grid.
    cutoffs = times - max(timing.shortest_delay - timing.step / 4, timing.step * 3 / 4)
    reading = station_sums.at(keys.repeat(cutoffs.size), np.tile(cutoffs, keys.size))
    (fading,) = decay(reading.ages, timing.time_constants[:1])
    fastest = reading.sums[0]
    recent_z = fastest[0] * fading / (fastest[-1] * fading + _PRIOR_ROWS)
    return _StationTables(z, is_observed, recent_z.reshape(z.shape))


def _best_addition(
    tables: _StationTables, station: int, controls: list[Array]
) -> tuple[int, float, float]:
    """Find whose recent z adds most to a regression of one station's z on (time,) ``controls``.

    Return the index of that other station, its slope, and the size of its partial correlation.
    """
    is_observed = tables.is_observed[station]
    basis, _ = np.linalg.qr(np.array(controls)[:, is_observed].T)
    table = np.vstack([tables.z[station], tables.recent_z])[:, is_observed]
    unexplained = table - table @ basis @ basis.T
    target, candidates = unexplained[0], unexplained[1:]

    squares = (candidates**2).sum(axis=1) + 1e-6
    products = candidates @ target
    best = int((products**2 / squares).argmax())
    correlation = abs(products[best]) / math.sqrt(squares[best] * (target @ target) + 1e-12)
    return best, products[best] / squares[best], correlation
