"""The main loop of a fit: take each group's training rows through the model's stages in order.

A *group* is a part of the data, such as one lead time, that gets its own model. Each stage learns
from the cross-validated ("held-out") forecasts of the stages before it. The result for a group is
a `Pipeline` of fitted stages, or the reason why the group could not be fitted.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xar_uq._backends.checked import Snapshot
from xar_uq._base.arrays import Array
from xar_uq._base.threads import Mapper
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, TrainingRows, snap_to_bounds
from xar_uq._stages.diagnostics import RecordDiagnostics
from xar_uq._stages.missing_inputs.imputation import complete_or_imputed_rows
from xar_uq._stages.order import STAGES
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.refits import Refits
from xar_uq._stages.sigma import Sigma
from xar_uq._stages.skill import Skill

_KEPT_ROWS = 6000  # held-out rows that are handed back, over all the groups


class NothingToFitError(ValueError):
    """No group has enough usable rows with errors that differ."""


class HeldOutRows(NamedTuple):
    """A random sample of a group's training rows, with their cross-validated forecasts.

    ``calibrate`` compares its choices of options on these rows.

    Attributes
    ----------
    forecast, errors : (row,)
        The deterministic forecast, and observed − forecast, both on the model's scale.
    weights : (row,)
        They sum to the number of the group's rows before this sample was drawn.
    blocks : (row,)
        The index of each row's block of time.
    parameters : Parameters
        The predicted centre, σ and so on, each (row,).
    """

    forecast: Array
    errors: Array
    weights: Array
    blocks: Array
    parameters: Parameters


class GroupResult(NamedTuple):
    """The outcome of fitting one group.

    Attributes
    ----------
    pipeline : Pipeline or None
        The fitted stages, or None if the group could not be fitted.
    usable : int
        The number of usable rows before any sampling.
    fault : str
        Why the group could not be fitted, as a clause for an error message.
    random_folds : bool
        Whether cross-validation fell back on random folds, for lack of blocks of time.
    snapshots : tuple of Snapshot
        A few predictions of each fit, to check that a user's backend keeps its fits apart.
    dependence : Any
        What the copula between points is later learned from.
    held_out : HeldOutRows or None
        Some cross-validated forecasts, if the rows have a deterministic forecast.
    """

    pipeline: Pipeline | None
    usable: int
    fault: str = ""
    random_folds: bool = False
    snapshots: tuple[Snapshot, ...] = ()
    dependence: Any = None
    held_out: HeldOutRows | None = None


def learn(
    recipe: Recipe,
    groups: Sequence[TrainingRows],
    *,
    in_parallel: Mapper,
    dependence: Callable[[Recipe, HeldOut], Any] | None,
) -> list[GroupResult]:
    """Fit every stage that the options ask for, and return one result for each group.

    The groups go through each stage together, so that a stage can vectorise over them.

    Parameters
    ----------
    recipe : Recipe
        The fit's options.
    groups : sequence of TrainingRows
        Each group's rows.
    in_parallel : callable
        A ``map`` that may use threads, for the bootstrap refits.
    dependence : callable or None
        It extracts what the copula needs from a group's final held-out forecasts.
    """
    starts = [_start_group(recipe, rows) for rows in groups]
    initial_states = [start for start in starts if isinstance(start, HeldOut)]

    states = initial_states
    refits: list[Refits | None] = [None for _ in states]
    for stage_class in STAGES:
        if stage_class.is_wanted(recipe):
            states = stage_class.learn_each(recipe, states)
        if stage_class is Sigma and recipe.refits:
            refits = [Refits.of(recipe, held_out, in_parallel) for held_out in states]

    skills = Skill.of_each(recipe, states)
    results = []
    by_group = zip(initial_states, states, skills, refits, strict=True)
    for initial, final, skill, group_refits in by_group:
        scalings = initial.sample.table.scalings
        diagnostics = RecordDiagnostics.of(final)
        result = GroupResult(
            pipeline=Pipeline(scalings, final.stages, skill, diagnostics, group_refits),
            usable=initial.observations.usable,
            random_folds=final.static.sample.continuous.blocks_in_time is None,
            snapshots=tuple(initial.sample.snapshots),
            dependence=dependence(recipe, final) if dependence else None,
            held_out=_sample_held_out_rows(recipe, final),
        )
        results.append(result)

    # The groups that could not be fitted keep their positions among the others.
    fitted = iter(results)
    return [next(fitted) if isinstance(start, HeldOut) else start for start in starts]


def _start_group(recipe: Recipe, rows: TrainingRows) -> HeldOut | GroupResult:
    """Prepare what the first stage is given, or a result that says why no fit is possible."""
    rows = snap_to_bounds(rows, recipe.bounds)
    complete_rows = rows
    fault = _why_unfittable(recipe, rows)
    if recipe.allows_missing_inputs and not fault:
        complete_rows = complete_or_imputed_rows(recipe, rows)
        fault = _why_unfittable(recipe, complete_rows)
    if fault:
        return GroupResult(None, rows.usable, fault)
    return HeldOut(rows, Sample.of(recipe, complete_rows), Parameters())


def _sample_held_out_rows(recipe: Recipe, held_out: HeldOut) -> HeldOutRows | None:
    """Draw the group's share of `_KEPT_ROWS`; None if the rows have no deterministic forecast."""
    sample = held_out.sample
    if not np.ndim(sample.context.forecast):
        return None
    row_count = sample.errors.size
    kept_count = 1 + _KEPT_ROWS // recipe.group_count
    rows = np.sort(np.random.default_rng(0).permutation(row_count)[:kept_count])
    parameters = (np.broadcast_to(values, row_count)[rows] for values in held_out.parameters)
    return HeldOutRows(
        forecast=np.asarray(sample.context.forecast)[rows],
        errors=sample.errors[rows],
        weights=sample.weights[rows] * (row_count / sample.weights[rows].sum()),
        blocks=sample.blocks[rows],
        parameters=Parameters(*parameters),
    )


def _why_unfittable(recipe: Recipe, rows: TrainingRows) -> str:
    """Say why the rows cannot be fitted, as a clause for a message; empty if they can."""
    errors = rows.errors
    if errors.size < FEWEST_ROWS:
        return f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
    if errors.min() == errors.max():
        if errors[0] == 0:
            return "every error is zero, which leaves no spread"
        if recipe.bias:  # without a centre, a constant error still gives a σ
            return f"every error is {errors[0]}, which leaves no spread"
    return ""
