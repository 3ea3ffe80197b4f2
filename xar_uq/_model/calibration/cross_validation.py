"""Candidates: the quick cross-validated fits by which `calibrate` compares its choices.

A sample of the training rows, pooled over all groups and series, is put in one small table. Each
candidate is an ordinary fit to that table, by default with splines, a centre and one empirical
shape. Every fit holds out blocks of time, so its held-out forecasts can be scored. All candidates
share their rows and folds, which makes the comparison of their scores a paired one.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.errors import silenced
from xar_uq._model.calibration.held_out import HeldOutForecast
from xar_uq._model.fit import fit_predictor
from xar_uq._roles.assignment import Assignment, assign_roles
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._samples.preparation import prepare
from xar_uq._stages.contract.options import Options
from xar_uq._stages.learning import NothingToFitError
from xar_uq._stages.pipeline import Pipeline
from xar_uq._target.target import Target

_SAMPLE_ROWS = 4000  # are enough to tell a gain of about half a per cent
_MOST_INPUTS = 8  # later inputs are left out of the sample
_MOST_CATEGORIES = 24  # an input with more is left out too
_SEED = 0  # whatever the caller's, so that the choices depend on the data alone
_TABLE_ROLES: dict[Hashable, RoleFinding] = {
    "observed": RoleFinding(Role.OBSERVED, ""),
    "forecast": RoleFinding(Role.FORECAST, ""),
}


class CandidateFit(NamedTuple):
    """One quick fit: its cross-validated forecasts of the sample, and its fitted stages."""

    held_out: HeldOutForecast
    pipeline: Pipeline


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A sample of the training rows, to which candidates are fitted.

    Attributes
    ----------
    table
        The rows in time order, along the dimension "time". It has "observed" and "forecast" in the
        observation's units, "weights", and the first few inputs with their missing values filled.
    options
        Those of a candidate, unless it changes them.
    roles
        What each variable of the table is.
    has_every_input
        Whether the table has all the inputs that the full fit will have.
    """

    table: xr.Dataset
    options: Options
    roles: Assignment
    has_every_input: bool

    @classmethod
    def of(cls, ds: xr.Dataset, target: Target, options: Options, roles: Assignment) -> Self:
        """Draw the sample from the training data. ``target`` must have no transform."""
        switched_off: dict[str, Any] = {"delay": None, "joint": False, "step": None, "series": None}
        sampling = replace(options, **switched_off, dims=None, max_rows=_SAMPLE_ROWS, seed=_SEED)
        with silenced(), progress.muted():  # the full fit gives the same warnings
            data = prepare(ds, None, target, sampling, roles, full_local_fit=False)
            (rows,) = data.map_groups(list)  # every dimension is pooled, so there is one group
        forecast = np.asarray(rows.context.forecast)
        bounds = target.censoring or target.possible.bounds
        observed = bounds.snapped(forecast, rows.errors) + forecast
        columns = {"observed": observed, "forecast": forecast, "weights": rows.weights}

        inputs = list(zip(data.recipe.inputs, rows.columns, strict=False))
        forecast_is_input = any(item.name == target.forecast for item, _ in inputs)
        input_names = ["forecast"] if forecast_is_input else []
        periods = {}
        for item, column in inputs:
            # The inputs are renamed, so that none can clash with the table's own columns.
            name = "forecast" if item.name == target.forecast else f"input_{len(input_names)}"
            has_room = item.width <= _MOST_CATEGORIES and len(input_names) < _MOST_INPUTS
            if name not in input_names and has_room:
                columns[name] = _fill_with_median(item, column[rows.rows])
                input_names.append(name)
            if name in input_names and item.period:
                periods[name] = item.period

        table = xr.Dataset({name: ("time", values) for name, values in columns.items()})
        candidate_options = Options.checked(
            {"inputs": input_names, "periodic": periods, "weights": "weights", "step": None}
            | {"backend": "spline", "bias": True, "shape": "empirical", "seed": _SEED}
        )
        table_roles = assign_roles(table, table.observed, candidate_options, _TABLE_ROLES)
        return cls(table, candidate_options, table_roles, len(input_names) == len(inputs))

    def fit_candidate(self, target: Target, **changes: Any) -> CandidateFit | None:
        """Fit the sample with the bounds and the transform of ``target``, and any other options.

        The result is None if too few of the rows are off the bounds, or differ at all.
        """
        table_target = replace(
            target.plain(),
            observed="observed",
            forecast="forecast",
            ensemble=None,
            units=None,
            is_dated=False,
            point_dims=["time"],
        )
        options = replace(self.options, **changes)
        try:
            with silenced(), progress.muted():
                fit = fit_predictor(
                    self.table, None, table_target, options, self.roles, is_candidate=True
                )
        except NothingToFitError:
            return None
        (pipeline,) = fit.predictor.pipelines
        assert pipeline is not None
        return CandidateFit(HeldOutForecast.of(fit), pipeline)


def _fill_with_median(item: Input, column: Array) -> Array:
    """Replace each NaN in one input's (row,) column by the middle value of the others.

    A category's codes are returned as text, so that they are read as categories again.
    """
    is_missing = np.isnan(column)
    present = np.sort(column[~is_missing])
    median = present[present.size // 2] if present.size else 0
    filled = np.where(is_missing, median, column)
    return filled.astype(float if item.categories is None else str)
