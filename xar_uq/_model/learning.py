"""Fit one group: scale its inputs, learn the centre, then σ, then the shape."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xar_uq._backends import registry
from xar_uq._backends.contract import Training
from xar_uq._backends.features import Features
from xar_uq._backends.guarded import Guarded
from xar_uq._base.arrays import Array
from xar_uq._base.threads import thread_map
from xar_uq._maths import scores, shapes
from xar_uq._maths.encoding import Input, Scaling
from xar_uq._maths.folds import random_blocks, time_blocks, total_and_error
from xar_uq._maths.objectives import CentreObjective, SigmaObjective, tamed
from xar_uq._model.group import Curve, GroupFit
from xar_uq._model.support import Support
from xar_uq._samples.collecting import Rows

FEWEST_ROWS = 10
_SUMMARY_ROWS = 16_384  # scalings and support are read from a sample of this size
_LOG_SIGMA_RANGE = 12.0
_LOG_SIGMA_SLACK = math.log(10)  # how far σ may go beyond its training range


class Outcome(NamedTuple):
    """A group's fit, or why it has none."""

    fit: GroupFit | None
    usable: int
    fault: str = ""
    random_folds: bool = False


@dataclass(frozen=True)
class Recipe:
    """The choices that all groups share."""

    backend: Guarded
    inputs: tuple[Input, ...]
    bias: bool
    empirical: bool
    beta: float | None
    seed: int

    @property
    def sigma_backend(self) -> Guarded:
        return self.backend if self.inputs or self._own_form else registry.resolve("constant")

    @property
    def centre_backend(self) -> Guarded:
        if not self.inputs:
            return registry.resolve("constant")
        return registry.resolve("auto") if self._own_form else self.backend

    @property
    def _own_form(self) -> bool:
        return bool(getattr(self.backend.backend, "sigma_only", False))


def learn(recipe: Recipe, rows: Rows) -> Outcome:
    """Fit one group's rows, which are in time order."""
    if rows.index.size < FEWEST_ROWS:
        fault = f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
        return Outcome(None, rows.usable, fault)
    errors, weights = (column[rows.index].astype(np.float64) for column in rows.columns[:2])
    if errors.min() == errors.max() and (recipe.bias or not errors[0]):
        fault = f"every error is {'zero' if not errors[0] else errors[0]}, which leaves no spread"
        return Outcome(None, rows.usable, fault)
    weights /= weights.sum()
    features, support = _summarise(recipe, rows)
    in_time = time_blocks(rows.times)
    blocks = random_blocks(errors.size, recipe.seed) if in_time is None else in_time

    centre, residuals = None, errors
    if recipe.bias:
        about = CentreObjective.of(errors, weights)
        training = Training(features, about, blocks, recipe.seed)
        centre, held_centre = _learn_centre(recipe.centre_backend, training, about)
        residuals = errors - held_centre

    objective = SigmaObjective.of(residuals, weights, recipe.beta)
    state, held_out = recipe.sigma_backend.fit(Training(features, objective, blocks, recipe.seed))
    held_out = held_out.clip(-_LOG_SIGMA_RANGE, _LOG_SIGMA_RANGE)
    low, high = float(held_out.min()) - _LOG_SIGMA_SLACK, float(held_out.max()) + _LOG_SIGMA_SLACK
    log_sigma = Curve(state, low, high, 1.0, math.log(objective.scale))
    shape = (
        shapes.tabulate(tamed(objective.errors / np.exp(held_out))[1], weights)
        if recipe.empirical
        else None
    )

    errors = tamed(errors)[0]
    constant = scores.best_constant_sigma(errors, weights)
    crps = float(objective._row_crps(held_out) @ weights) * objective.scale
    baseline = float(scores.Standardised(errors, constant).crps()[0] @ weights)
    scalings = list(features._scalings)
    fit = GroupFit(
        scalings, support, log_sigma, centre, shape, errors.size, constant, crps, baseline
    )
    return Outcome(fit, rows.usable, random_folds=in_time is None)


def _summarise(recipe: Recipe, rows: Rows) -> tuple[Features, Support]:
    """Choose each input's scaling, and note where the data lie."""
    columns, index = rows.columns[2:], rows.index
    unbroken = index.size == rows.columns[0].size and (index[1:] > index[:-1]).all()
    everything = range(index.size) if unbroken else index
    if index.size <= _SUMMARY_ROWS:
        values = [column[index] for column in columns]
    else:
        chosen = np.sort(np.random.default_rng(0).choice(index.size, _SUMMARY_ROWS, replace=False))
        extremes = _extremes(Features(recipe.inputs, [], columns, everything))
        values = [np.append(c[index[chosen]], e) for c, e in zip(columns, extremes, strict=True)]
    ordered, scalings = [], []
    for described, column in zip(recipe.inputs, values, strict=True):
        numbers = column.astype(np.float64)
        ordered.append(np.sort(numbers % described.period if described.period else numbers))
        scalings.append(Scaling.of(ordered[-1]) if described.kind == "number" else Scaling())
    sample = Features(recipe.inputs, scalings, values, range(min(index.size, _SUMMARY_ROWS)))
    return Features(recipe.inputs, scalings, columns, everything), Support.of(sample, ordered)


def _extremes(features: Features) -> Array:
    """(inputs, 2) least and greatest values, a slab of rows at a time to stay in cache."""

    def of_slab(first: int) -> list[tuple[float, float]]:
        slab = features.subset(slice(first, first + _SUMMARY_ROWS))
        columns = (np.ascontiguousarray(slab._raw(place)) for place in range(len(slab.inputs)))
        return [(column.min(), column.max()) for column in columns]

    slabs = thread_map(of_slab, range(0, len(features), _SUMMARY_ROWS))
    ends = np.array(slabs, float).reshape(len(slabs), -1, 2)
    return np.column_stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)])


def _trust(estimate: float, error: float) -> float:
    """The James–Stein factor: nothing of an estimate within its error, nearly all of a sure one."""
    return max(0.0, 1 - (error / estimate) ** 2) if estimate else 0.0


def _learn_centre(
    backend: Guarded, training: Training, objective: CentreObjective
) -> tuple[Curve, Array]:
    """Fit the centre, then keep as much of its pattern and level as held-out rows bear out."""
    state, held_out = backend.fit(training)
    weights, blocks, level = objective.weights, training._blocks, objective.start
    pattern, target = held_out - level, tamed(objective.errors - level)[1]
    power = max(float(pattern**2 @ weights), 1e-12)
    slope = float((pattern * target) @ weights) / power
    error = total_and_error(pattern * (target - slope * pattern), blocks, weights)[1] / power
    kept = min(1.0, max(0.0, slope)) * _trust(slope, error)

    error = total_and_error(target - kept * pattern, blocks, weights)[1] * objective.scale
    mean = objective.offset + objective.scale * level
    gain = kept * objective.scale
    offset = mean * _trust(mean, error) - gain * level
    low, high = float(held_out.min()), float(held_out.max())
    slack = (high - low) / 2
    return Curve(state, low - slack, high + slack, gain, offset), held_out * gain + offset
