"""One group's fit: its stages in order."""

import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._backends.checked import Snapshot
from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.distributions.family import constant_crps
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import limits_of, winsorised
from xar_uq._stages.bound_chance import BoundChance
from xar_uq._stages.centre import Centre
from xar_uq._stages.dependence.copula import GroupScores
from xar_uq._stages.dependence.scores import gap_scores, scores_of
from xar_uq._stages.gaps.imputation import learnable
from xar_uq._stages.gaps.stage import Gaps
from xar_uq._stages.recent.stage import RecentErrors
from xar_uq._stages.refits import Refits
from xar_uq._stages.shape.indices import Skew, Tails
from xar_uq._stages.shape.stage import Shape
from xar_uq._stages.sigma import Sigma
from xar_uq._stages.support.stage import Support
from xar_uq._stages.ties import TieChance
from xar_uq._stages.trend import Trend
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import FEWEST_ROWS, Observations, Sample, snapped
from xar_uq._training.stage import HeldOut, Mapper, S, Stage, family_of, find, predict

_FEWEST_INSIDE = 3
STAGES: tuple[type[Stage], ...] = (
    Support,
    TieChance,
    Centre,
    Sigma,
    Refits,
    Skew,
    Tails,
    Trend,
    Gaps,
    RecentErrors,
    Shape,
    BoundChance,
)


class Skill(NamedTuple):
    """How a group's held-out forecasts did."""

    rows: int
    constant_sigma: float  # the CRPS-best constant about zero
    crps: float
    crps_constant: float


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Everything learned about one group."""

    scalings: Sequence[Scaling]
    stages: tuple[Stage, ...]
    skill: Skill

    def __getitem__(self, kind: type[S]) -> S:
        if (stage := self.get(kind)) is None:
            raise KeyError(kind.key)
        return stage

    def get(self, kind: type[S]) -> S | None:
        return find(self.stages, kind)

    def predict(self, recipe: Recipe, name: str, table: InputTable) -> Array | float:
        """One field of `Parameters` for each row."""
        return predict(self.stages, recipe, name, table)

    def replaced(self, stage: Stage) -> Self:
        """The same with another stage of one kind."""
        return replace(self, stages=tuple(stage if s.key == stage.key else s for s in self.stages))

    def to_record(self) -> dict[str, Any]:
        return {
            "scalings": np.array([astuple(scaling) for scaling in self.scalings]),
            **{stage.key: stage.to_record() for stage in self.stages},
            **self.skill._asdict(),
            "rows": float(self.skill.rows),  # a float is pooled, so groups still share a layout
        }

    @classmethod
    def from_record(
        cls, record: dict[str, Any], recipe: Recipe, retired: Sequence[type[Stage]]
    ) -> Self:
        """``retired`` are the stages that only older files have."""
        kinds = [kind for kind in (*STAGES, *retired) if record.get(kind.key) is not None]
        skill = Skill(*(record[name] for name in Skill._fields))
        pipeline = cls(
            [Scaling(*row) for row in record["scalings"].tolist()],
            tuple(kind.from_record(record[kind.key]) for kind in kinds),
            skill._replace(rows=int(skill.rows)),
        )
        per_input = {len(recipe.inputs), len(pipeline.scalings), len(pipeline[Support].edges)}
        wanted: dict[type[Stage], bool] = {
            Centre: recipe.bias,
            Shape: recipe.empirical,
            Gaps: recipe.gaps,
        }
        wanted |= {Sigma: True, Refits: bool(recipe.refits)}
        if len(per_input) > 1 or any(
            (kind in kinds) != is_there for kind, is_there in wanted.items()
        ):
            raise ValueError("a group's fit does not match the model's inputs and options")
        return pipeline


class GroupResult(NamedTuple):
    """A group's pipeline, or why it has none."""

    pipeline: Pipeline | None
    usable: int
    fault: str = ""
    random_folds: bool = False
    snapshots: tuple[Snapshot, ...] = ()
    scores: GroupScores | None = None


def learn(
    recipe: Recipe, rows: Observations, *, in_parallel: Mapper, scored_rows: int
) -> GroupResult:
    """Take one group's rows through the stages, and give normal scores for the last so many."""
    rows = snapped(rows, recipe.bounds)
    if fault := _fault(recipe, rows) or _fault(recipe, complete := learnable(recipe, rows)):
        return GroupResult(None, rows.usable, fault)
    sample = Sample.of(recipe, complete)
    held_out = HeldOut(rows, sample, Parameters(), in_parallel=in_parallel)
    for stage in STAGES:
        held_out = stage.learn(recipe, held_out)
    pipeline = Pipeline(sample.table.scalings, held_out.stages, _skill(recipe, held_out))
    random_folds = (held_out.static or held_out).continuous.blocks_in_time is None
    normal = _normal_scores(recipe, held_out, scored_rows) if scored_rows else None
    return GroupResult(pipeline, rows.usable, "", random_folds, tuple(sample.snapshots), normal)


def _normal_scores(recipe: Recipe, held_out: HeldOut, most: int) -> GroupScores | None:
    if (static := (held_out.static or held_out).unbroken(recipe, most)) is None:
        return None
    family = family_of([held_out.stages], recipe)
    # Groups that shared these random numbers would seem to move together.
    rng = np.random.default_rng(zlib.crc32(held_out.sample.errors.astype(np.float32).tobytes()))
    gaps = gap_scores(static, recipe) if recipe.gaps and recipe.bias else {}
    if held_out.static is None:
        return GroupScores(scores_of(static, family, rng), None, gaps)
    issued = scores_of(held_out.subset(np.arange(held_out.sample.errors.size)[-most:]), family, rng)
    return GroupScores(issued, scores_of(static, family, rng) if recipe.bias else None, gaps)


def _fault(recipe: Recipe, rows: Observations) -> str:
    errors = rows.errors
    if errors.size < FEWEST_ROWS:
        return f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
    if errors.min() == errors.max() and (recipe.bias or not errors[0]):
        return f"every error is {'zero' if not errors[0] else errors[0]}, which leaves no spread"
    if recipe.bounds:
        inside = np.count_nonzero(recipe.bounds.about(rows.context.forecast).sides(errors) == 0)
        if inside < _FEWEST_INSIDE:
            return f"only {inside} observations are off the bounds, and {_FEWEST_INSIDE} are needed"
    return ""


def _skill(recipe: Recipe, held_out: HeldOut) -> Skill:
    static = held_out.static or held_out
    errors, weights = _capped_errors(held_out), held_out.sample.weights
    constant, forecast = _best_constant(static), held_out.sample.context.forecast
    # A table was made from these very rows, so it is scored only where ties make it necessary.
    family = family_of([() if held_out.tied is None else held_out.stages], recipe)
    crps = family.of_errors(np.array(0), forecast, held_out.parameters).crps(errors)
    baseline = constant_crps(errors, constant, recipe.bounds, forecast)
    rows = static.sample.errors.size
    return Skill(rows, constant, float(crps @ weights), float(baseline @ weights))


def _best_constant(held_out: HeldOut) -> float:
    errors, sample = _capped_errors(held_out), held_out.sample
    plain = scores.best_constant_sigma(errors, sample.weights)
    if not sample.sides.any():
        return plain
    some = slice(None, None, 1 + errors.size // 20_000)
    forecast, usual = np.asarray(sample.context.forecast)[some], np.abs(errors) @ sample.weights

    def cost(log: float) -> float:
        crps = constant_crps(errors[some], usual * np.exp(log), sample.bounds, forecast)
        return float(crps @ sample.weights[some])

    best = scipy.optimize.minimize_scalar(cost, bounds=(-5, 3), options={"xatol": 0.01})
    return float(usual * np.exp(best.x))


def _capped_errors(held_out: HeldOut) -> Array:
    errors = held_out.sample.errors
    return winsorised(errors, limits_of(errors, held_out.sample.weights).wild)
