"""Quick pooled fits, from which local corrections take their residuals and their weights."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.centre import Centre
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, has_spread, on_rows
from xar_uq._stages.sigma import Sigma

_ROWS = 20_000  # set a few smooth curves well


def initial_estimate(
    recipe: Recipe, held_out: HeldOut, sample: Sample, centre: Array | None
) -> Parameters:
    """Each row's σ about a centre, which is learned too unless it is given."""
    quick, count = recipe.simplified(), sample.errors.size
    rows = np.sort(np.random.default_rng(0).permutation(count)[:_ROWS])
    known = Parameters() if centre is None else Parameters(centre=centre)
    found = HeldOut(held_out.observations, sample.subset(rows), on_rows(known, rows))
    if not has_spread(found.residuals):
        return known._replace(centre=known.centre + np.zeros(count), sigma=np.ones(count))
    for kind in (Centre, Sigma) if centre is None else (Sigma,):
        (found,) = kind.learn_each(quick, [found])
    if rows.size == count:
        return found.parameters
    parameters = static_model(found.stages, quick).predict(sample.table)
    return parameters if centre is None else parameters._replace(centre=centre)


def with_only(sample: Sample, places: Collection[int]) -> Sample:
    """The other inputs, and any gaps, are held at a typical value."""
    table: InputTable = sample.table
    columns = [table.raw(place) for place in range(len(table.inputs))]
    for place, values in enumerate(columns):
        if not (kept := np.isfinite(values) & (place in places)).all():
            some = np.sort(values[np.isfinite(values)][:: 1 + values.size // 1000])
            columns[place] = np.where(kept, values, some[some.size // 2] if some.size else 0)
    return replace(sample, table=table.with_inputs(columns))
