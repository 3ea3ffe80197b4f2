"""Tell a bad value from the onset of a storm, by waiting for witnesses.

An error is judged by the logarithms of the sizes before it in its series. It is winsorised at twice
the last one's, so a storm is believed from its second row. It is absurd, and left out, if it is
also over ten times the usual size. Only a long run of such errors can make their size usual.
"""

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import recurring_maximum
from xar_uq._stages.recent.estimates import Estimates
from xar_uq._stages.recent.memory import RunningSums
from xar_uq._stages.recent.timing import Timing

_LIMITS = 6.0, 30.0  # in σ: the range of the size up to which an error needs no witness
_ABSURD = 5.0  # times that size
_RUN_CYCLES = 8.0  # the time constant of the usual size
_NEVER = 1e6  # σ; a run of such errors is a fill that is stuck


def screen(recall: RunningSums, timing: Timing, estimates: Estimates) -> Array:
    """Note what is believed of each entering row, and return the size to which a storm may go."""
    rows, entering = recall.rows, recall.entering
    z = (rows.error - rows.centre) / rows.whole_sigma
    limit = estimates.get("limit", lambda: _limit(np.abs(z)))
    logs = np.log(np.clip(2 * np.abs(z), limit, _NEVER) / limit)
    constants = np.array([timing.step / 4, _RUN_CYCLES * timing.cycle])
    values = [logs, np.minimum(logs, np.log(2 * _ABSURD))]
    ledger = recall.add("sizes", constants, values, longest_gap=timing.cycle)
    last, run = recall.on_entry(ledger, before=True).sums
    witnessed = limit * np.exp(last[1] / np.maximum(last[2], 1e-9))
    usual = limit * np.exp(run[0] / np.maximum(run[2], _RUN_CYCLES))
    most = np.maximum(witnessed, usual)
    absurd = np.abs(z[entering]) > np.maximum(witnessed, np.minimum(_ABSURD * usual, _NEVER))
    rows.believed[entering] = np.where(absurd, np.nan, z[entering].clip(-most, most))
    recall.set_aside(np.isnan(rows.believed))
    return np.asarray(witnessed[~absurd])


def _limit(sizes: Array) -> float:
    seen = min(float(np.quantile(sizes, 0.9995)), recurring_maximum(sizes, np.ones(sizes.size)))
    return float(np.clip(1.5 * seen, *_LIMITS))
