"""Make a quick estimate of the centre and σ from the rows of all series together.

The regressions for each series start from this pooled fit. They are fitted to its residuals, and
weigh their rows by its 1/σ². It uses the ordinary stages for the centre and σ, with a spline as the
backend and a sample of the rows, and it is not kept in the model.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.centre import Centre
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, has_spread, select_rows
from xar_uq._stages.sigma import Sigma

_MOST_ROWS = 20_000  # enough to set a few smooth curves well
_VALUES_FOR_MEDIAN = 1000


def initial_estimate(
    recipe: Recipe, held_out: HeldOut, sample: Sample, centre: Array | None
) -> Parameters:
    """Return a centre and σ for each row of a sample, in the errors' units.

    Parameters
    ----------
    recipe
        The options of the fit.
    held_out
        The state of the group's fit. Only its training rows are used.
    sample
        The rows to fit and to predict.
    centre : (row,) or None
        The centre about which σ is learned. With None, a centre is learned too.
    """
    quick_recipe = recipe.with_quick_backend()
    row_count = sample.errors.size
    rows = np.sort(np.random.default_rng(0).permutation(row_count)[:_MOST_ROWS])
    start = Parameters() if centre is None else Parameters(centre=centre)
    fit = HeldOut(held_out.observations, sample.subset(rows), select_rows(start, rows))
    if not has_spread(fit.residuals):
        return start._replace(centre=start.centre + np.zeros(row_count), sigma=np.ones(row_count))

    if centre is None:
        (fit,) = Centre.learn_each(quick_recipe, [fit])
    (fit,) = Sigma.learn_each(quick_recipe, [fit])
    if rows.size == row_count:
        return fit.parameters
    parameters = static_model(fit.stages, quick_recipe).predict(sample.table)
    return parameters if centre is None else parameters._replace(centre=centre)


def with_only_inputs(sample: Sample, kept_columns: Collection[int]) -> Sample:
    """Return a sample in which only some inputs vary, and none is missing.

    The inputs that are not in ``kept_columns``, and any missing values, are set to their median.
    """
    columns = []
    for column in range(len(sample.table.inputs)):
        values = sample.table.raw(column)
        is_kept = np.isfinite(values) & (column in kept_columns)
        columns.append(values if is_kept.all() else np.where(is_kept, values, _middle(values)))
    return replace(sample, table=sample.table.with_inputs(columns))


def _middle(values: Array) -> float:
    """Return a median of the finite (row,) values, or else zero.

    It is one of the values themselves, so it suits a category's codes too.
    """
    stride = 1 + values.size // _VALUES_FOR_MEDIAN
    ordered = np.sort(values[np.isfinite(values)][::stride])
    return ordered[ordered.size // 2] if ordered.size else 0
