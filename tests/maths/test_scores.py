import numpy as np
import properscoring
import pytest
import scoringrules
import xarray as xr
from scipy.special import erf

import xar_uq
from xar_uq._backends.objectives.plain import CentreObjective, SigmaObjective
from xar_uq._maths import scores
from xar_uq._maths.blocks import folds_of, mean_and_error, time_blocks
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._maths.distributions.shapes import Gaussian
from xar_uq._maths.distributions.transforms import Logarithm, Transformed

rng = np.random.default_rng(0)
ERRORS, SIGMA, COUNTS = rng.normal(0.3, 2, 40), rng.uniform(0.5, 3, 40), rng.integers(1, 4, 40)
WEIGHTS = COUNTS / COUNTS.sum()


def test_crps_and_its_gradient_match_properscoring():
    theirs, (in_mu, in_sigma) = properscoring.crps_gaussian(ERRORS, 0, SIGMA, grad=True)
    np.testing.assert_allclose(xar_uq.crps(ERRORS, SIGMA), theirs, rtol=1e-12)
    terms = scores.GaussianTerms(ERRORS, SIGMA)
    np.testing.assert_allclose(terms.crps()[1], SIGMA * in_sigma, atol=1e-12)
    np.testing.assert_allclose(-terms.erf, in_mu, atol=1e-12)


def test_crps_at_the_edges():
    np.testing.assert_array_equal(xar_uq.crps([-2, 0, np.nan], 0), [2, 0, np.nan])
    with pytest.raises(ValueError, match="negative"):
        xar_uq.crps(1, -1)


def test_crps_matches_by_label_and_keeps_only_units():
    errors = xr.DataArray(ERRORS, {"t": np.arange(40)}, attrs={"UNITS": "nT", "VALIDMIN": 0})
    result = xar_uq.crps(errors, errors.copy(data=SIGMA)[::-1])
    np.testing.assert_allclose(result, xar_uq.crps(ERRORS, SIGMA))
    assert result.attrs == {"long_name": "CRPS", "units": "nT"}
    with pytest.raises(ValueError, match="'t'"):
        xar_uq.crps(errors, errors.copy(data=SIGMA).assign_coords(t=np.arange(1, 41)))


def test_reliability_score_is_the_integral_that_defines_it():
    y = np.linspace(-12, 12, 240_001)
    empirical = (y[:, None] >= ERRORS / (np.sqrt(2) * SIGMA)) @ WEIGHTS
    integral = (((1 + erf(y)) / 2 - empirical) ** 2).sum() * 1e-4
    # The sum misplaces each of the 40 jumps by up to half a step.
    assert xar_uq.reliability_score(ERRORS, SIGMA, weights=COUNTS) == pytest.approx(
        integral, abs=1e-5
    )


def test_whole_weights_are_repeated_rows():
    repeated = xar_uq.ar_cost(ERRORS.repeat(COUNTS), SIGMA.repeat(COUNTS), beta=0.4)
    assert xar_uq.ar_cost(ERRORS, SIGMA, beta=0.4, weights=COUNTS) == pytest.approx(repeated)


def test_beta_uses_the_corrected_minima():
    errors = np.random.default_rng(1).normal(0, 3, 5000)
    least_crps = xar_uq.crps(errors, abs(errors) / np.sqrt(np.log(2))).mean()
    constant = 1 / np.sqrt(2 * np.pi)
    beta = constant / (least_crps + constant)
    parts = xar_uq.crps(errors, 2).mean(), xar_uq.reliability_score(errors, 2) + constant
    assert xar_uq.ar_cost(errors, 2) == pytest.approx(beta * parts[0] + (1 - beta) * parts[1])


@pytest.mark.parametrize("lazy", [False, True])
def test_reductions_keep_other_dimensions_and_skip_gaps(lazy):
    errors = xr.DataArray(np.append(ERRORS[:-1], np.nan).reshape(2, 20), dims=("a", "b"))
    result = xar_uq.reliability_score(errors.chunk(b=7) if lazy else errors, 1.5, dims="b")
    assert result.dims == ("a",)
    assert float(result[1]) == pytest.approx(xar_uq.reliability_score(ERRORS[20:-1], 1.5))


@pytest.mark.parametrize(
    "objective",
    [SigmaObjective.of(ERRORS, WEIGHTS, beta) for beta in (None, 0.0, 1.0)]
    + [CentreObjective.of(ERRORS, WEIGHTS)],
)
def test_gradients_match_finite_differences(objective):
    output = np.log(SIGMA) - 0.5
    rises = [objective(output + h)[0] - objective(output - h)[0] for h in 1e-6 * np.eye(40)]
    np.testing.assert_allclose(objective(output)[1], np.array(rises) / 2e-6, atol=1e-8)


def test_start_and_the_best_constant_are_minima():
    objective = SigmaObjective.of(ERRORS, WEIGHTS)
    best = scores.best_constant_sigma(ERRORS, WEIGHTS)
    for step in -0.01, 0.01:
        costs = [objective(np.full(40, objective.start + h))[0] for h in (0, step)]
        assert costs[0] < costs[1]
        assert scores.crps(ERRORS, best) @ WEIGHTS < scores.crps(ERRORS, best + step) @ WEIGHTS


def test_a_stack_of_batches_is_scored_batch_by_batch():
    objective, rows = SigmaObjective.of(ERRORS, WEIGHTS), np.arange(40).reshape(4, 10)
    costs, slopes = objective.subset(rows)(np.log(SIGMA)[rows])
    cost, slope = objective.subset(rows[2])(np.log(SIGMA)[rows[2]])
    np.testing.assert_allclose([costs[2], *slopes[2]], [cost, *slope])


def test_blocks_are_contiguous_and_keep_a_time_together():
    blocks = time_blocks(np.arange(100).repeat(7))
    assert (np.diff(blocks) >= 0).all()
    assert not np.ptp(folds_of(blocks).reshape(100, 7), axis=1).any()
    assert set(folds_of(blocks)) == set(range(6))


def test_the_rows_influences_add_up_to_the_reliability_score_and_foretell_a_reweighting():
    rng = np.random.default_rng(0)
    z, weights = rng.standard_t(4, 500) + 0.3, rng.dirichlet(np.ones(500))

    def score(weights):
        return scores.reliability(z, weights)[0] @ weights - scores.RS_CONSTANT

    influences = scores.row_reliability(z, weights)
    assert influences @ weights == pytest.approx(score(weights))
    change = 1e-4 * (np.eye(500)[7] - weights)
    assert influences @ change == pytest.approx(score(weights + change) - score(weights), rel=0.01)


def test_a_standard_error_counts_blocks_and_not_rows():
    levels, blocks = np.random.default_rng(0).normal(size=24), np.arange(2400) // 100
    estimate = mean_and_error(levels[blocks], blocks, np.full(2400, 1 / 2400))
    assert estimate.standard_error == pytest.approx(levels.std(ddof=1) / np.sqrt(24))


@pytest.mark.parametrize("sigma", [0.02, 0.2, 0.5, 1.0])
def test_a_transformed_crps_is_that_of_the_log_normal(sigma):
    normal = np.linspace(-4.5, 4.5, 1001)
    observed, spread = 10 ** (1 + sigma * normal), sigma * np.log(10)
    inner = LocationScale(Gaussian(), [], np.array(1.0), np.array(sigma))
    found = Transformed(inner, Logarithm(Bounds(0, np.inf), 1e-9, Bounds())).crps(observed)
    expected = scoringrules.crps_lognormal(observed, np.log(10), spread, backend="numpy")
    np.testing.assert_allclose(found, expected, rtol=5e-4)


def test_the_reliability_of_even_weights_is_the_mean_of_the_rows():
    normal = np.random.default_rng(0).normal(0.2, 1.3, 500)
    by_row = scores.row_reliability(normal, np.full(500, 1 / 500))
    assert scores.unweighted_reliability(normal) == pytest.approx(by_row.mean())
