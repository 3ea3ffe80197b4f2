"""The trees in "auto"."""

import io

import numpy as np
import pytest
import xarray as xr
from sklearn.tree import ExtraTreeRegressor

import xar_uq
from tests.simulated import series
from xar_uq._backends.learners import forest, trees


def patchy(n, seed):
    """Each of 40 stations has its own bias and σ, and is known only by its number."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    station = rng.integers(40, size=n)
    centre, sigma = fixed.normal(0, 2, 40)[station], np.exp(fixed.normal(0, 0.5, 40))[station]
    kind = rng.choice(["a", "b", "c"], n)
    centre = centre * np.where(kind == "b", -1, 1)
    return series(station=1.0 * station, kind=kind, error=rng.normal(centre, sigma))


def test_plain_arrays_predict_as_the_trees_do():
    rng = np.random.default_rng(0)
    table, target = rng.random((500, 3), np.float32), rng.normal(size=500)
    fitted = [
        ExtraTreeRegressor(max_depth=d, random_state=0).fit(table, target) for d in (1, 5, 30)
    ]
    whole, levels = trees.merged([forest._arrays(tree.tree_) for tree in fitted])
    means = trees.shrunk_means(whole, levels, 0)
    new = rng.random((20_000, 3), np.float32)
    expected = np.mean([tree.predict(new) for tree in fitted], axis=0)
    found = trees.mean_of(trees.packed(whole, levels, means), new.T)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.usefixtures("shared_networks")
def test_local_structure_is_learned_and_saved():
    train, test = patchy(8000, 1), patchy(4000, 2)
    options = {"inputs": ["station", "kind"], "bias": True}
    model, smooth = (xar_uq.fit(train, "error", **options, backend=b) for b in ("auto", "mlp"))
    assert "forest" in repr(model)
    assert model.verify(test, "error", against=smooth).gain > 0.1
    model.save(file := io.BytesIO())
    assert len(file.getvalue()) < 2e6
    loaded = xar_uq.load(io.BytesIO(file.getvalue()))
    xr.testing.assert_allclose(loaded.sigma(test.chunk(time=777)), model.sigma(test))


def test_a_smooth_sigma_gets_no_trees():
    assert "forest" not in repr(xar_uq.datasets.Y(5000).aruq.fit("error", inputs="x"))
