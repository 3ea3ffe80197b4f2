"""A forecast is built forward through the stages, and can be stopped after any."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest

import xar_uq
from tests.simulated import reloaded, shaped
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.fields import Saved
from xar_uq._model.model import predictor_of
from xar_uq._stages import learning
from xar_uq._stages.centre import Centre
from xar_uq._stages.contract.kinds import Step, static_model
from xar_uq._stages.sigma import Sigma
from xar_uq._storage import stages


def fit():
    ds = shaped("skewed", 1000, seed=0)
    return ds, xar_uq.fit(ds, "error", inputs="x", bias=True, backend="spline")


def test_a_reader_can_stop_after_any_stage():
    ds, model = fit()
    predictor = predictor_of(model)
    (pipeline,) = predictor.pipelines
    inputs = InputTable(predictor.schema.inputs, pipeline.scalings, [ds.x.values], range(1000))
    count = [type(stage) for stage in pipeline.stages].index(Centre) + 1
    so_far = static_model(pipeline.stages[:count], predictor.recipe).predict(inputs)
    np.testing.assert_allclose(so_far.centre, model.bias(ds))
    assert so_far.sigma == 1


def test_sigma_does_not_pay_for_the_centre(monkeypatch):
    ds, model = fit()
    monkeypatch.setattr(Centre, "apply", None)
    assert (model.sigma(ds) > 0).all()
    with pytest.raises(TypeError):
        model.bias(ds)


@dataclass(frozen=True, eq=False)
class Widening(Step):
    key = "widening"
    writes = ("sigma",)

    share: Annotated[float, Saved("share")]

    @classmethod
    def learn(cls, recipe, held_out):
        return held_out.after(cls(0.1))

    def apply(self, recipe, inputs, parameters):
        return parameters._replace(sigma=parameters.sigma * (1 + self.share))


def test_a_new_stage_is_learned_and_saved_and_leaves_older_files_loading(monkeypatch):
    ds, plain = fit()
    place = learning.STAGES.index(Sigma) + 1
    monkeypatch.setattr(
        learning, "STAGES", (*learning.STAGES[:place], Widening, *learning.STAGES[place:])
    )
    monkeypatch.setitem(stages.STAGE_CLASSES, Widening.key, Widening)
    np.testing.assert_allclose(reloaded(fit()[1])[0].sigma(ds), 1.1 * reloaded(plain)[0].sigma(ds))
