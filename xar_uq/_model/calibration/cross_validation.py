"""Quick fits to a sample of the rows, by the same function as the fit itself."""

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

ROWS = 4000  # tell a gain of about half a per cent
_MOST_INPUTS, _MOST_CATEGORIES = 8, 24
_SEED = 0  # whatever the caller's, so that the choices depend on the data alone
_STATED: dict[Hashable, RoleFinding] = {
    "observed": RoleFinding(Role.OBSERVED, ""),
    "forecast": RoleFinding(Role.FORECAST, ""),
}


class CandidateFit(NamedTuple):
    held_out: HeldOutForecast
    stages: Pipeline


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The sample is a table in time order, with the first few inputs and their gaps filled."""

    table: xr.Dataset
    options: Options
    roles: Assignment
    has_every_input: bool

    @classmethod
    def of(cls, ds: xr.Dataset, target: Target, options: Options, roles: Assignment) -> Self:
        """``target`` has no transform."""
        plain: dict[str, Any] = {"delay": None, "joint": False, "step": None, "series": None}
        sampling = replace(options, **plain, dims=None, max_rows=ROWS, seed=_SEED)
        with silenced(), progress.muted():  # the fit itself warns of the same
            data = prepare(ds, None, target, sampling, roles, ample=False)
            (rows,) = data.map_groups(list)
        forecast = np.asarray(rows.context.forecast)
        observed = (target.censoring or target.possible.bounds).snapped(
            forecast, rows.errors
        ) + forecast
        columns = {"observed": observed, "forecast": forecast, "weights": rows.weights}
        pairs = list(zip(data.recipe.inputs, rows.columns, strict=False))
        names = ["forecast"] if any(item.name == target.forecast for item, _ in pairs) else []
        periods = {}
        for item, column in pairs:
            name = "forecast" if item.name == target.forecast else f"input_{len(names)}"
            if name not in names and item.width <= _MOST_CATEGORIES and len(names) < _MOST_INPUTS:
                columns[name] = _filled(item, column[rows.rows])
                names.append(name)
            if name in names and item.period:
                periods[name] = item.period
        table = xr.Dataset({name: ("time", values) for name, values in columns.items()})
        quick = Options.checked(
            {"inputs": names, "periodic": periods, "weights": "weights", "step": None}
            | {"backend": "spline", "bias": True, "shape": "empirical", "seed": _SEED}
        )
        assigned = assign_roles(table, table.observed, quick, _STATED)
        return cls(table, quick, assigned, len(names) == len(pairs))

    def run(self, target: Target, **changes: Any) -> CandidateFit | None:
        """None if too few of the rows are off the bounds, or differ at all."""
        names: dict[str, Any] = {"observed": "observed", "forecast": "forecast", "ensemble": None}
        target = replace(target.plain(), **names, units=None, is_dated=False, point_dims=["time"])
        try:
            with silenced(), progress.muted():
                fit = fit_predictor(
                    self.table,
                    None,
                    target,
                    replace(self.options, **changes),
                    self.roles,
                    is_trial=True,
                )
        except NothingToFitError:
            return None
        (stages,) = fit.predictor.pipelines
        assert stages is not None
        return CandidateFit(HeldOutForecast.of(fit), stages)


def _filled(item: Input, column: Array) -> Array:
    known = np.sort(column[~np.isnan(column)])
    filled = np.where(np.isnan(column), known[known.size // 2] if known.size else 0, column)
    return filled.astype(float if item.categories is None else str)
