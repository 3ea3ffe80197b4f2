"""Screen incoming errors for outliers, without rejecting the onset of a storm.

This is the first step of the stage of recent errors. It winsorises z = (error − centre) / σ, the
standardised residual of the forecast from the inputs alone. The limit comes from training, and
rises with the sizes that came before in the same series:

- z may reach twice the last |z|, so a storm is believed from its second row.
- z may also reach twice the usual |z|, which is a geometric mean over the last several errors.
- z is *absurd*, and is left out, if it is beyond the first of those and also over ten times the
  usual |z|. Only a long run of such errors can make their size usual.

In these rules, an earlier |z| counts as at least half the limit from training.

A *series* is one run of errors through time, such as a station's at one lead.
"""

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import recurring_maximum
from xar_uq._stages.recent.estimates import Estimates
from xar_uq._stages.recent.memory import RunningSums
from xar_uq._stages.recent.timing import Timing

_LIMIT_RANGE = 6.0, 30.0  # in σ, for the limit up to which any error is believed
_LIMIT_MARGIN = 1.5  # that limit over the largest |z| that recurs in training
_ABSURD_FACTOR = 5.0  # times the limit from the usual |z|
_USUAL_CYCLES = 8.0  # the time constant of the usual |z|, in intervals at which errors arrive
_ALWAYS_ABSURD = 1e6  # in σ; a run of such errors is a stuck fill value


def screen(sums: RunningSums, timing: Timing, estimates: Estimates) -> Array:
    """Screen the rows whose errors are entering the running sums.

    This sets their ``screened_z``, and excludes the absurd ones from all further sums.

    Returns
    -------
    (entering row,)
        For the rows that remain, the limit on |z| that the series' last error allows.
    """
    rows = sums.rows
    z = (rows.error - rows.centre) / rows.whole_sigma
    limit = estimates.get("limit", lambda: _training_limit(np.abs(z)))
    limit_from_last, limit_from_usual = _raised_limits(sums, timing, z, limit)

    entering_z = z[sums.entering]
    far_beyond_usual = np.minimum(_ABSURD_FACTOR * limit_from_usual, _ALWAYS_ABSURD)
    is_absurd = np.abs(entering_z) > np.maximum(limit_from_last, far_beyond_usual)
    largest = np.maximum(limit_from_last, limit_from_usual)
    rows.screened_z[sums.entering] = np.where(is_absurd, np.nan, entering_z.clip(-largest, largest))
    sums.exclude(np.isnan(rows.screened_z))
    return np.asarray(limit_from_last[~is_absurd])


def _raised_limits(
    sums: RunningSums, timing: Timing, z: Array, limit: float
) -> tuple[Array, Array]:
    """Return twice the last |z| and twice the usual |z| before each entering row, in its series.

    ``z`` is (row,). Neither result is below ``limit``.
    """
    log_sizes = np.log(np.clip(2 * np.abs(z), limit, _ALWAYS_ABSURD) / limit)
    # The last size is capped, or one absurd error would vouch for the next.
    capped_log_sizes = np.minimum(log_sizes, np.log(2 * _ABSURD_FACTOR))
    # The first time constant is so short that only the last row counts.
    time_constants = np.array([timing.step / 4, _USUAL_CYCLES * timing.cycle])
    keyed = sums.add(
        "sizes", time_constants, [log_sizes, capped_log_sizes], longest_gap=timing.cycle
    )
    fast_sums, slow_sums = sums.read_on_entry(keyed, before=True).sums
    _, last_sum, last_weight = fast_sums
    usual_sum, _, usual_weight = slow_sums
    from_last = limit * np.exp(last_sum / np.maximum(last_weight, 1e-9))
    from_usual = limit * np.exp(usual_sum / np.maximum(usual_weight, _USUAL_CYCLES))
    return from_last, from_usual


def _training_limit(sizes: Array) -> float:
    """Return the |z| up to which any error is believed, from the (row,) |z| in training."""
    recurring = recurring_maximum(sizes, np.ones(sizes.size))
    largest = min(float(np.quantile(sizes, 0.9995)), recurring)
    return float(np.clip(_LIMIT_MARGIN * largest, *_LIMIT_RANGE))
