"""Recent errors as format 3 has them, with predictors for each series' habits."""

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._stages.recent.memory import KeyedSums
from xar_uq._stages.recent.predictors import Predictors
from xar_uq._stages.recent.stage import RecentErrors

_HABIT_CYCLES = np.array([32, 256])


class _Format3Predictors(Predictors):
    def _other_places(self, places: KeyedSums) -> list[Array]:
        """They end with how a series has differed from the rest in the long run."""
        terms = super()._other_places(places)
        recall, timing, means = self._recall, self._timing, []
        values = [self._z, self._z * self._sigma, self._excess]
        for name, keys in ("habit", None), ("common habit", recall.everywhere):
            constants = _HABIT_CYCLES * timing.cycle
            ledger = recall.add(name, constants, values, keys, longest_gap=timing.pause)
            sums, ages = recall.read(ledger)
            means.append(self._means(name, sums * timing.trust(ages), 3.0))
        of_series, of_all = means
        z, physical, excess = of_series[:-1] - of_series[-1] * of_all[:-1]
        self._for_scale.append(excess)
        return [*terms, z, physical / self._sigma[self._rows]]


class Format3Errors(RecentErrors):
    key = "format_3_recent_errors"
    predictors = _Format3Predictors
