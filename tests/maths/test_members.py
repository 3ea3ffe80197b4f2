"""Statistics of an ensemble's members."""

import numpy as np
import pytest
from scipy.special import ndtri

from xar_uq._maths import members


@pytest.mark.parametrize("percents", [range(101), [0, 0.5, 50, 99.5, 100], [0, 10, 50, 99, 100]])
def test_the_extremes_may_come_beside_outer_percentiles(percents):
    levels = np.array(percents) / 100
    drawn = members.from_percentiles(ndtri(levels.clip(0.004, 0.996)), levels, None)
    assert (np.diff(drawn) > 0).all()
    assert drawn.std() == pytest.approx(1, abs=0.06)  # 51 members are a little narrow
