"""What "auto" reports of rows that it has not seen, and how it weighs its parts."""

from dataclasses import replace

import numpy as np
import pytest

import xar_uq
from tests.simulated import series
from xar_uq._backends.learners import auto, spline, thinning


def training_of(ds, **options):
    """What a backend is handed for some data."""
    seen = []

    class Spy:
        def fit(self, training):
            seen.append(training)
            return {}, np.zeros(len(training))

        def predict(self, state, features):
            return np.zeros(len(features))

    xar_uq.fit(ds, "error", backend=Spy(), **options)
    return seen[0]


def test_a_sampled_spline_cannot_know_the_sigma_of_a_block_that_it_left_out():
    rng, block = np.random.default_rng(0), np.arange(24_000) // 1000
    log_sigma = rng.normal(0, 0.5, 24)[block]
    training = training_of(
        series(kind=block.astype(str), error=rng.normal(0, np.exp(log_sigma))), inputs="kind"
    )
    state, held_out = thinning.fit_spline(training)
    assert np.corrcoef(spline.Spline().predict(state, training.features), log_sigma)[0, 1] > 0.95
    assert np.corrcoef(held_out, log_sigma)[0, 1] < 0.75  # one Newton step forgets most


@pytest.mark.usefixtures("brief_networks")
def test_the_held_out_sigma_sees_an_interaction_as_the_forecast_does():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 3000))
    training = training_of(series(x=x, y=y, error=rng.normal(0, np.exp(1.5 * x * y))))
    assert np.corrcoef(auto.Auto().fit(training)[1], x * y)[0, 1] > 0.8


def test_the_shares_follow_the_cost_that_was_asked_for():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    training = training_of(series(x=x, error=rng.normal(np.sin(6 * x), 0.2 + x)))
    tasks = [training.subset(np.arange(3000)) for _ in range(2)]
    for task, beta in zip(tasks, (1.0, 0.05), strict=True):
        task.objective = replace(task.objective, beta=beta)
    accurate, reliable = (spline.Spline().fit(task).held_out for task in tasks)
    assert auto._best_share(tasks[0], accurate, reliable) < 0.2
    assert auto._best_share(tasks[1], accurate, reliable) > 0.6
