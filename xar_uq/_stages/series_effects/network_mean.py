"""Tell a slope between places from a slope between times (Mundlak, 1978).

A model's local detail may be half noise while its mean over the network is right. One slope on the
forecast would then shrink a warming of the whole field as if it were detail. So where the blocks of
time show clearly that the two slopes differ, an input's departure from its mean over the network
gets a slope of its own.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, look_up
from xar_uq._base.errors import listing
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects.series_rows import SeriesRows
from xar_uq._stages.series_effects.terms import REACH, Term

_CHANCE = 0.002  # of keeping a slope that is only noise, on one side
_FAINT = 0.02  # of an input's standard deviation
_RIDGE = 0.005  # in a term's variance, so that collinear ones get no huge slopes that cancel
_LEAST_EFFECT = 0.1  # of the errors' size; less is not worth tying a forecast to other places


class _Slope(NamedTuple):
    """On one input's departure from its mean over the network. Both are held in a range.

    Where too few places are given, the mean is estimated from the row's own input: ``share`` of its
    anomaly from its series' mean. ``variance`` is that of the estimate's error.
    """

    column: Annotated[int, Saved("column", index_of="averaged")]
    slope: Annotated[float, Saved("slope")]
    mean: Annotated[float, Saved("mean")]
    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]
    reach: Annotated[float, Saved("reach")]  # the greatest departure that counts
    series_means: Annotated[Array, Saved("series_means", "series + 1")]  # the last for a new one
    share: Annotated[float, Saved("share")]
    variance: Annotated[float, Saved("variance")]


@dataclass(frozen=True, eq=False)
class NetworkMean(Step):
    key = "network_mean"
    writes = ("centre", "network_shift", "centre_variance")

    keys: Annotated[Array, Saved("series", "series")]  # sorted
    slopes: Annotated[list[_Slope], Saved("slopes")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.averaged_inputs)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample = held_out.sample.continuous
        if sample.blocks_in_time is None:
            return held_out
        record = SeriesRows.of(held_out, sample)
        slopes = [_unfitted(record, c, place) for c, place in enumerate(recipe.averaged_inputs)]
        stage = cls(record.keys, slopes)
        departures = stage._departures(recipe, sample.table)[0]
        inputs = np.array([sample.table.raw(place) for place in recipe.averaged_inputs], float)
        inputs = inputs.clip([[item.low] for item in slopes], [[item.high] for item in slopes])
        kept, fits = _clear_slopes(record, inputs, departures)
        if not kept.size:
            return held_out

        stage = cls(
            record.keys,
            [slopes[c]._replace(slope=float(s)) for c, s in zip(kept, fits[-1], strict=True)],
        )
        shift = np.einsum("rt,tr->r", fits[sample.blocks], departures[kept])
        shift = held_out.sample.on_all(
            shift, lambda table: np.asarray(stage.apply(recipe, table, Parameters()).centre)
        )
        return held_out.after(
            stage, held_out.parameters.shifted(shift)._replace(network_shift=shift)
        )

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        departures, variances = self._departures(recipe, inputs)
        slopes = np.array([[item.slope] for item in self.slopes])
        shift, variance = (slopes * departures).sum(axis=0), (slopes**2 * variances).sum(axis=0)
        return parameters.shifted(shift)._replace(network_shift=shift, centre_variance=variance)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        columns = sorted({item.column for stage in groups for item in stage.slopes})
        names = listing(recipe.inputs[recipe.averaged_inputs[column]].name for column in columns)
        return {
            "network mean": f"that of {names} has its own slope, so predict all places together"
        }

    def _departures(self, recipe: Recipe, inputs: InputTable) -> tuple[Array, Array]:
        """(slope, row): the row's anomaly less the network's, and the variance of that."""
        codes, is_known = look_up(self.keys, inputs.series)
        codes, departures, variances = np.where(is_known, codes, -1), [], []
        for item in self.slopes:
            given = inputs.network_mean(item.column)
            values = inputs.raw(recipe.averaged_inputs[item.column]).astype(float)
            own = np.nan_to_num(values.clip(item.low, item.high) - item.series_means[codes])
            means = np.where(np.isnan(given), item.mean + item.share * own, given)
            departure = own - (means.clip(item.low, item.high) - item.mean)
            departures.append(departure.clip(-item.reach, item.reach))
            variances.append(np.isnan(given) * item.variance)
        return np.array(departures), np.array(variances)


def _unfitted(record: SeriesRows, column: int, place: int) -> _Slope:
    """With all that does not depend on the errors."""
    sample = record.sample
    low, high = Term(place, 0).limits(sample)
    values = sample.table.raw(place).astype(float).clip(low, high)
    own, series_means = record.centred(values)
    means = sample.table.network_mean(column).clip(low, high)
    network, _ = record.centred(means)
    share = float((own * network) @ sample.weights / (own**2 @ sample.weights + 1e-300))
    variance = float((network - share * own) ** 2 @ sample.weights)
    mean = float(values @ sample.weights)
    reach, series_means = (
        REACH * float(np.abs(own - network)[~np.isnan(means)].max(initial=0)),
        np.append(series_means, mean),
    )
    return _Slope(column, 0.0, mean, low, high, reach, series_means, share, variance)


def _clear_slopes(record: SeriesRows, inputs: Array, departures: Array) -> tuple[Array, Array]:
    """Which departures need a slope beside the inputs' own, and those slopes by jackknife.

    Parameters
    ----------
    inputs, departures : (input, row)

    Returns
    -------
    kept : (slope,)
    slopes : (block + 1, slope)
        Without each block in turn, and last with all the rows.
    """
    errors, weights = record.robust_anomalies(record.sample.errors)
    design = np.array([record.centred(row)[0] for row in (*inputs, *departures)])
    # An input that all places share departs from its mean by rounding alone, which must not count.
    spreads = (
        np.maximum(np.sqrt(design**2 @ weights), np.tile(_FAINT * inputs.std(axis=1), 2)) + 1e-300
    )
    design /= spreads[:, None]
    blocks = record.sample.blocks
    equations = NormalEquations.by_fold(design, errors[None], weights, blocks).left_out()
    sure = -scipy.special.stdtrit(blocks.max(), _CHANCE)
    least = _LEAST_EFFECT * np.sqrt(errors**2 @ weights)

    # Backward elimination: the least sure slope goes, until all that are left are clear.
    penalties, kept = np.full(len(design), _RIDGE), len(inputs) + np.arange(len(departures))
    while kept.size:
        fits = equations.solved(penalties)[:, 0, kept]
        t_values = np.abs(fits[-1]) / np.sqrt(((fits[:-1] - fits[-1]) ** 2).sum(axis=0) + 1e-300)
        t_values *= np.abs(fits[-1]) > least
        if t_values.min() > sure:
            return kept - len(inputs), fits / spreads[kept]
        penalties[kept[t_values.argmin()]] = 1e12
        kept = np.delete(kept, t_values.argmin())
    return kept, np.empty(0)
