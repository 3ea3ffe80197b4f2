"""What "auto" leaves out to save time must not show in its results."""

import numpy as np
import pytest

import xar_uq
from tests.simulated import excess, series
from xar_uq._backends.learners import thinning


def test_a_sample_stands_for_the_weights():
    """Heavy rows are drawn more often, so they would count twice unless their weights fell."""
    is_heavy = np.arange(200_000) % 100 == 0
    weights = np.where(is_heavy, 99.0, 1.0) / 396_000  # half of the weight is on the heavy rows
    rows, sample_weights = thinning._draw_rows(weights)
    assert rows.size <= 1.05 * thinning.SAMPLE_ROWS
    assert is_heavy[rows].sum() == is_heavy.sum()
    assert sample_weights[~is_heavy[rows]].sum() == pytest.approx(0.5, rel=0.03)  # 3 errors
    assert sample_weights[is_heavy[rows]].sum() == pytest.approx(0.5)


@pytest.mark.usefixtures("brief_networks")
def test_a_sample_does_not_beat_with_the_stations():
    rng, station = np.random.default_rng(0), np.arange(64_000) % 4
    sigma = 2.0**station
    ds = series(station=np.array(list("abcd"))[station], error=rng.normal(0, sigma))
    assert excess(xar_uq.fit(ds, "error", inputs="station").sigma(ds), sigma) < 0.02
