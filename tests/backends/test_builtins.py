import numpy as np
import pytest

import xar_uq
from tests.simulated import change, excess, noise_inputs, red_noise, series, wide
from xar_uq import datasets
from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners import network, polynomial

BUILT_IN = ["auto", "mlp", "spline", "polynomial", "constant", "paper"]


def fitted_excess(generate, rows, seed=0, **options):
    train, test = generate(rows, seed=seed), generate(3000, seed=999)
    model = train.aruq.fit("error", inputs=train.attrs["inputs"], **options)
    return excess(model.sigma(test), test.true_sigma)


@pytest.mark.parametrize("backend", BUILT_IN)
def test_keeps_the_contract(backend):
    assert xar_uq.backends()[backend].origin == "xar_uq"
    xar_uq.testing.check_backend(backend)


@pytest.mark.parametrize("backend", [b for b in BUILT_IN if b != "constant"])
@pytest.mark.usefixtures("shared_networks")
def test_recovers_a_curve(backend):
    assert fitted_excess(datasets.Y, 2000, backend=backend) < 0.5  # a constant has 11


@pytest.mark.parametrize("backend", BUILT_IN)
@pytest.mark.parametrize("bias", [False, True])
def test_takes_every_kind_of_input_and_ten_rows(backend, bias):
    rng = np.random.default_rng(0)
    ds = series(
        x=rng.random(10), MLT=24 * rng.random(10), on=np.arange(10) > 4, error=rng.normal(size=10)
    )
    model = ds.aruq.fit(
        "error", inputs=["x", "MLT", "on"], backend=backend, bias=bias, shape="empirical"
    )
    assert np.isfinite(model.predict(ds, 0.0).quantile([0.01, 0.99])).all()


@pytest.mark.filterwarnings("ignore::xar_uq.UQWarning")
def test_auto_needs_few_rows():
    # Under half of what the best boosted peer reaches on 100 points.
    for generate, limit in (datasets.G, 0.53), (datasets.Y, 1.27), (datasets.W, 1.15):
        assert np.mean([fitted_excess(generate, 100, seed) for seed in range(40)]) < limit


def test_auto_finds_a_ripple_in_five_dimensions():
    assert fitted_excess(datasets.five_d, 10_000) < 0.2  # it is 0.12 ± 0.03, and a constant has 9


@pytest.mark.filterwarnings("ignore::xar_uq.UQWarning")
@pytest.mark.parametrize(("rows", "count"), [(60, 20), (500, 10), (60, 100)])
def test_auto_falls_back_to_a_constant(rows, count):
    spreads = []
    for seed in range(4):
        model = noise_inputs(rows, seed=seed, count=count).aruq.fit("error")
        spreads.append(float(np.log(model.sigma(noise_inputs(500, seed=99, count=count))).std()))
    assert np.mean(spreads) < 0.06  # which costs 0.1 % of CRPS


def test_auto_uses_many_correlated_inputs():
    assert fitted_excess(wide, 20_000) < 0.5 * fitted_excess(wide, 20_000, backend="constant")


@pytest.mark.parametrize("backend", ["auto", "mlp", "spline", "polynomial"])
@pytest.mark.usefixtures("shared_networks")
def test_the_final_fit_minimises_ar_and_not_the_likelihood(backend):
    rng = np.random.default_rng(0)
    ds = series(x=rng.random(20_000), error=rng.standard_t(2, 20_000) + 1)
    for beta in None, 1.0:
        sigma = ds.aruq.fit("error", backend=backend, beta=beta).sigma(ds)
        costs = [xar_uq.ar_cost(ds.error, k * sigma, beta=beta) for k in (0.93, 1, 1.07)]
        assert np.argmin(costs) == 1


def test_the_seed_matters(line):
    first, second = (line.aruq.fit("error", backend="mlp", seed=s).sigma(line) for s in (0, 1))
    assert 0 < change(first, second) < 0.1


@pytest.mark.parametrize("saturating", [0, 2])
def test_backpropagation_matches_finite_differences(saturating):
    rng, sizes = np.random.default_rng(0), [3, 5, 4, 1]
    point, rows, slope = rng.normal(size=(1, 49)), rng.normal(size=(7, 3)), rng.normal(size=(1, 7))
    net, gradient = (
        network.NetworkEnsemble(point, sizes, saturating),
        network.NetworkEnsemble(0 * point, sizes),
    )
    net.backward(net.forward(rows), slope, gradient)

    def cost(parameters):
        return (network.NetworkEnsemble(parameters, sizes, saturating).outputs(rows) * slope).sum()

    rises = [cost(point + h) - cost(point - h) for h in 1e-6 * np.eye(49)]
    np.testing.assert_allclose(gradient.parameters[0], np.array(rises) / 2e-6, atol=1e-7)


def test_polynomial_chooses_the_true_degree():
    rng = np.random.default_rng(0)
    x, mlt = rng.uniform(-1, 1, 8000), rng.uniform(0, 24, 8000)
    truth = np.exp(x**2 + 0.5 * x * np.sin(mlt * np.pi / 12))
    ds = series(x=x, MLT=mlt, error=rng.normal(0, truth))
    model = ds.aruq.fit("error", backend="polynomial")
    assert "degree 2" in repr(model)
    assert excess(model.sigma(ds), truth) < 0.1


def test_polynomial_counts_its_terms():
    inputs = [Input("x"), Input("MLT", period=24), Input("site", categories=("a", "b"))]
    # 1, x, x², cos, sin, x·cos, x·sin, cos 2, sin 2, and two offsets.
    assert polynomial.term_count(inputs, 2) == 11


@pytest.mark.parametrize("backend", ["polynomial", xar_uq.Polynomial(degree=30), "spline"])
def test_a_huge_basis_is_refused(backend):
    with pytest.raises(ValueError, match=r"terms.*limit.*mlp"):
        wide(200, seed=0).drop_vars("true_sigma").aruq.fit("error", backend=backend)


@pytest.mark.parametrize(
    "build",
    [
        lambda: xar_uq.MLP(hidden=()),
        lambda: xar_uq.MLP(hidden=(8, 0)),
        lambda: xar_uq.MLP(learning_rate=-1),
        lambda: xar_uq.Polynomial(degree=1.5),
        lambda: xar_uq.Parametric(lambda x, a: a, p0={"b": 1}),
        lambda: xar_uq.Parametric(lambda x, a: a, p0=[1]),
    ],
)
def test_bad_settings_are_refused_at_once(build):
    with pytest.raises(ValueError, match=r"hidden|learning_rate|degree|p0"):
        build()


def test_mlp_is_configurable(line):
    model = line.aruq.fit("error", backend=xar_uq.MLP(hidden=(1,), batch_size=64, max_steps=600))
    assert excess(model.sigma(line), 0.5 + line.x) < 0.3


@pytest.mark.usefixtures("brief_networks")
@pytest.mark.parametrize("backend", ["auto", "mlp", "spline", "polynomial", "paper"])
def test_less_weight_on_accuracy_buys_reliability(backend):
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    ds = series(x=x, error=rng.normal(np.sin(6 * x), 0.2 + x))  # no σ alone suits both scores
    models = [xar_uq.fit(ds, "error", backend=backend, beta=beta) for beta in (1, 0.05)]
    crps = [xar_uq.crps(ds.error, model.sigma(ds)).mean() for model in models]
    reliability = [xar_uq.reliability_score(ds.error, model.sigma(ds)) for model in models]
    assert crps[0] < crps[1]
    assert 0.9 * reliability[0] > reliability[1]
    assert "β = 0.05" in repr(models[1])


def test_the_spline_does_not_take_a_few_correlated_episodes_for_a_pattern():
    spreads = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, y, errors = (red_noise(280, correlation, rng) for correlation in (0.97, 0.97, 0.9))
        ds = series(x=x, y=y, error=errors)
        spreads.append(float(np.log(xar_uq.fit(ds, "error").sigma(ds)).std()))
    assert np.mean(spreads) < 0.13  # σ is constant; rows taken as independent give 0.2
