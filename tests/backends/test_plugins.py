import importlib
import re
import sys
import textwrap

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import excess, stations
from xar_uq._backends import registry


class Halves:
    """One level for each half of the first input's range."""

    def fit(self, training):
        upper = training.features.matrix[:, 0] > 0
        return {"levels": np.array([training.objective.subset(r).start for r in (~upper, upper)])}

    def predict(self, state, features):
        return state["levels"][(features.matrix[:, 0] > 0).astype(int)]


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registry", registry.Registry())


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a package out as pip would."""
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def lay_out(name, offers="{'mine': xar_uq.Polynomial(1)}", hook="xar_uq_backends()", head=""):
        source = f"import xar_uq\n{head}\n@xar_uq.hookimpl\ndef {hook}:\n    return {offers}\n"
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        (folder := tmp_path / f"{name}-1.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text(f"[xar_uq]\n{name} = {name}\n")
        importlib.invalidate_caches()
        names.append(name)

    yield lay_out
    for name in names:
        sys.modules.pop(name, None)


def test_an_object_gains_groups_and_a_centre():
    ds = stations(2000)
    centre = 4.0 * (ds.x > 0.5)
    model = ds.aruq.fit(ds.error + centre, "time", inputs="x", backend=Halves(), bias=True)
    assert float(abs(model.bias(ds) - centre).median()) < 0.2
    assert "Halves" in repr(model)


def test_a_backend_sees_physical_values_and_whole_times():
    ds, seen = stations(60, 4), []
    ds["clock"] = ("time", 1000.0 + np.arange(60) ** 1.01)
    ds["MLT"] = ds.x * 24 - 24

    class Spy(Halves):
        def fit(self, training):
            seen.append(training)
            return super().fit(training)

    shuffled = ds.isel(time=np.random.default_rng(0).permutation(60)).transpose()
    shuffled.aruq.fit("error", inputs=["x", "clock", "station", "MLT"], backend=Spy())
    features = seen[0].features
    np.testing.assert_array_equal(features["clock"], ds.clock.values.repeat(4))
    np.testing.assert_allclose(features["MLT"], features["x"] * 24)
    assert set(features["station"]) == {"s1", "s2", "s3", "s4"}
    assert features.matrix.shape == (240, 8)
    for fitted, held in seen[0].splits():
        assert not set(features["clock"][fitted]) & set(features["clock"][held])


def test_registering_twice_is_harmless_and_the_model_reloads(line, tmp_path):
    for _ in range(2):

        class Cell:
            @xar_uq.hookimpl
            def xar_uq_backends(self):
                return {"halves": Halves()}

        xar_uq.register(Cell())
    assert xar_uq.backends()["halves"] == ("Cell", Halves.__doc__)
    model = line.aruq.fit("error", backend="halves")
    model.save(tmp_path / "m.nc")
    xr.testing.assert_identical(xar_uq.load(tmp_path / "m.nc").sigma(line), model.sigma(line))


def test_registering_a_taken_name_or_no_hook_is_refused():
    class Greedy:
        @xar_uq.hookimpl
        def xar_uq_backends(self):
            return {"auto": Halves()}

    with pytest.raises(ValueError, match=r"'Greedy'.*'auto'.*taken"):
        xar_uq.register(Greedy)
    with pytest.raises(ValueError, match=r"'Halves'.*xar_uq_backends"):
        xar_uq.register(Halves())


def test_an_installed_plugin_loads_on_first_use(install, line):
    install("good_plugin")
    line.aruq.fit("error", backend="spline")
    assert "good_plugin" not in sys.modules
    assert excess(line.aruq.fit("error", backend="mine").sigma(line), 0.5 + line.x) < 0.2
    assert xar_uq.backends()["mine"].origin == "good_plugin"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"head": "import no_such_module"}, "no_such_module"),
        ({"hook": "xar_uq_backend()"}, "xar_uq_backend"),
        ({"hook": "xar_uq_backends(extra)"}, "extra"),
        ({"offers": "{'mlp': xar_uq.Polynomial(1)}"}, "taken"),
        ({"offers": "{'other': xar_uq.Polynomial}"}, "class"),
        ({"offers": "[]"}, "returns"),
        ({"offers": "1 / 0"}, "ZeroDivisionError"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_work(install, fault, words):
    install("bad_plugin", **fault)
    install("good_plugin")
    with pytest.warns(xar_uq.UQWarning, match=f"(?s)bad_plugin.*{words}"):
        found = xar_uq.backends()
    assert (found["mine"].origin, found["mlp"].origin) == ("good_plugin", "xar_uq")
    with pytest.raises(ValueError, match="bad_plugin"):
        xar_uq.datasets.G().aruq.fit("error", backend="other")


def test_two_plugins_that_claim_one_name_both_lose_it(install):
    install("first_plugin")
    install("second_plugin")
    with pytest.warns(xar_uq.UQWarning, match="second_plugin.*first_plugin"):
        assert "mine" not in xar_uq.backends()


class WrongShape(Halves):
    def predict(self, state, features):
        return super().predict(state, features)[:, None]


class NotANumber(Halves):
    def predict(self, state, features):
        return super().predict(state, features) * np.nan


class Pickled(Halves):
    def fit(self, training):
        return super().fit(training) | {"helper": object()}


@pytest.mark.parametrize(
    ("broken", "words"), [(WrongShape, "shape"), (NotANumber, "NaN"), (Pickled, "cannot be saved")]
)
def test_a_bad_result_names_the_backend(line, broken, words):
    with pytest.raises(ValueError, match=f"'{broken.__name__}'.*{words}"):
        line.aruq.fit("error", backend=broken())


class Unseeded(Halves):
    def fit(self, training):
        return {"levels": super().fit(training)["levels"] + np.random.default_rng().random() / 99}


class InFixedUnits(Halves):
    def fit(self, training):
        return {"levels": super().fit(training)["levels"] - np.log(training.objective.scale)}


class Forgetful(Halves):
    def fit(self, training):
        self.kept = super().fit(training)
        return {}

    def predict(self, state, features):
        return super().predict(self.kept, features)


class Blind(Halves):
    def predict(self, state, features):
        return np.zeros(len(features))


class Vanishing(Halves):
    def predict(self, state, features):
        return np.full(len(features), -500.0)


class Moments(Halves):
    def fit(self, training):
        upper, errors = training.features.matrix[:, 0] > 0, training.objective.errors
        return {"levels": np.log([errors[~upper].std(), errors[upper].std()])}


class Gregarious(Halves):
    def predict(self, state, features):
        return state["levels"][(features["x"] > np.median(features["x"])).astype(int)]


@pytest.mark.parametrize(
    ("broken", "rule"),
    [
        (NotANumber, "positive, finite"),
        (Vanishing, "positive, finite"),
        (Unseeded, "same seed"),
        (InFixedUnits, "scale σ"),
        (Forgetful, "save and load"),
        (Blind, "beat a constant"),
        (Gregarious, "independently"),
        (Moments, "centre.*sigma_only"),
    ],
)
def test_the_contract_rejects_each_kind_of_fault(broken, rule):
    with pytest.raises(AssertionError, match=f"{broken.__name__}.*{rule}"):
        xar_uq.testing.check_backend(broken())


def test_the_contract_accepts_a_sound_backend_on_its_own_case():
    ds = stations(2000)
    xar_uq.testing.check_backend(Halves(), ds.assign(error=ds.error * (0.1 + ds.x)))


class ForgetfulWithFolds(Forgetful):
    """It is fitted only once per task, since it brings its own held-out outputs."""

    def fit(self, training):
        return super().fit(training), self.predict({}, training.features)


class SharedByClass(Halves):
    def fit(self, training):
        type(self).kept = super().fit(training)
        return {}

    def predict(self, state, features):
        return super().predict(self.kept, features)


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        (Forgetful, {}),
        (SharedByClass, {}),
        (ForgetfulWithFolds, {"dims": "time"}),
        (ForgetfulWithFolds, {"bias": True}),
    ],
)
def test_predictions_that_later_fits_change_are_refused(backend, options):
    with pytest.raises(ValueError, match=r"same state.*nothing on self"):
        stations().aruq.fit("error", inputs="x", backend=backend(), **options)


def test_state_on_self_is_pointed_out_before_it_does_harm(line):
    with pytest.warns(xar_uq.UQWarning, match="more than its state"):
        line.aruq.fit("error", backend=ForgetfulWithFolds())


@pytest.mark.parametrize("bias", [False, True])
def test_a_refit_never_sees_the_rows_that_it_is_judged_on(bias):
    """Recalling a row's own error would be perfect in sample, and is useless on any other row."""

    class Memory:
        def fit(self, training):
            errors = training.objective.errors
            outputs = errors if "Centre" in str(type(training.objective)) else np.log(abs(errors))
            return {"x": training.features["x"], "outputs": outputs}

        def predict(self, state, features):
            nearest = abs(features["x"][:, None] - state["x"]).argmin(axis=1)
            return state["outputs"][nearest]

    model = stations(300).aruq.fit("error", inputs="x", backend=Memory(), bias=bias)
    skill = float(re.search(r"skill: +(\S+)%", repr(model))[1])
    assert skill < 0  # it would be 25 % or more if the rows had been seen


def test_a_missing_plugin_gets_its_install_command(install, line, tmp_path, monkeypatch):
    install("spline_plugin", offers="{'splines': xar_uq.Polynomial(1)}")
    line.aruq.fit("error", backend="splines").save(tmp_path / "m.nc")
    monkeypatch.setattr(registry, "_registry", registry.Registry())
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: [])
    calls = {
        "pip install spline_plugin": lambda: xar_uq.load(tmp_path / "m.nc"),
        "pip install ./plugins/lightgbm": lambda: line.aruq.fit("error", backend="lightgbm"),
    }
    for command, call in calls.items():
        with pytest.raises(ValueError, match=command) as caught:
            call()
        assert "Did you mean" not in str(caught.value)


def test_an_estimator_is_told_from_a_backend(line):
    class Regressor:
        def get_params(self, deep=True): ...
        def fit(self, X, y): ...
        def predict(self, X, return_std=False): ...

    with pytest.raises(ValueError, match=r"scikit-learn estimator.*fit\(training\)"):
        line.aruq.fit("error", backend=Regressor())


@pytest.mark.parametrize("name", ["polynomial", "auto", "constant"])
def test_a_formula_may_have_a_builtin_name(line, tmp_path, name):
    formula = xar_uq.Parametric(lambda x, a, b: a + b * x, {"a": 1, "b": 0}, name=name)
    model = line.aruq.fit("error", backend=formula)
    assert f"{name} (a=" in repr(model)
    model.save(tmp_path / "m.nc")
    assert repr(xar_uq.load(tmp_path / "m.nc", backend=formula)) == repr(model)
    with pytest.raises(ValueError, match="backend="):
        xar_uq.load(tmp_path / "m.nc")
