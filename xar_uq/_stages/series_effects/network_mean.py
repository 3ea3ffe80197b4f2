"""Tell a slope between stations from a slope between times (Mundlak, 1978).

A model's local detail may be half noise while its mean over the network is right. One slope on the
forecast would then shrink a warming of the whole field as if it were detail. So where the blocks of
time show clearly that the two slopes differ, an input x gets a further slope on its *departure*::

    departure = (x − the series' mean of x) − (the network's mean of x at that time − mean x)

The stage adds slope × departure to the centre of the errors, before the backend learns the rest. A
series is a station, at one lead if there are several.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, look_up
from xar_uq._base.errors import quoted_list
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects.series_rows import SeriesRows
from xar_uq._stages.series_effects.terms import REACH, Term

_FALSE_ALARM_RATE = 0.002  # the chance of keeping a slope that is only noise, on one side
_LEAST_SPREAD = 0.02  # of an input's standard deviation: the least by which a term is standardised
_RIDGE = 0.005  # in a term's variance, so that collinear terms get no huge slopes that cancel
_ELIMINATING_RIDGE = 1e12  # makes a slope zero
# Of the errors' size. A smaller effect does not justify making a forecast need other stations.
_LEAST_EFFECT = 0.1


class _Slope(NamedTuple):
    """The slope on one input's departure, with what is needed to work that departure out.

    Attributes
    ----------
    mean_index
        Which of the inputs that have a mean over the network this is.
    slope
        In the errors' units per unit of the input.
    mean
        Of the input over all the training rows.
    low, high
        The input and its mean over the network are both held within these.
    reach
        The greatest departure that counts.
    series_means : (series + 1,)
        Of the input. The last is for a new series.
    share
        Where too few stations are present for a mean over the network, the network's anomaly is
        estimated as this share of the row's anomaly from its series' mean.
    variance
        Of the error of that estimate, in the input's units squared.
    """

    mean_index: Annotated[int, Saved("column", index_of="averaged")]
    slope: Annotated[float, Saved("slope")]
    mean: Annotated[float, Saved("mean")]
    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]
    reach: Annotated[float, Saved("reach")]
    series_means: Annotated[Array, Saved("series_means", "series + 1")]
    share: Annotated[float, Saved("share")]
    variance: Annotated[float, Saved("variance")]


@dataclass(frozen=True, eq=False)
class NetworkMean(Step):
    """Shifts the centre by some inputs' departures from their mean over the network.

    Attributes
    ----------
    series_keys : (series,)
        The sorted hashes of the training series.
    slopes
        One for each input whose departure matters.
    """

    key = "network_mean"
    writes = ("centre", "network_shift", "centre_variance")

    series_keys: Annotated[Array, Saved("series", "series")]
    slopes: Annotated[list[_Slope], Saved("slopes")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.averaged_inputs)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Add the stage if any input's departure has a significant slope."""
        sample = held_out.sample.continuous
        if sample.blocks_in_time is None:
            return held_out
        rows = SeriesRows.of(held_out, sample)
        columns = recipe.averaged_inputs
        unfitted = [_unfitted_slope(rows, index, column) for index, column in enumerate(columns)]
        stage = cls(rows.keys, unfitted)
        departures, _ = stage._departures(recipe, sample.table)
        inputs = np.array([sample.table.raw(column) for column in columns], float)
        inputs = inputs.clip([[item.low] for item in unfitted], [[item.high] for item in unfitted])
        kept, jackknife_slopes = _significant_slopes(rows, inputs, departures)
        if not kept.size:
            return held_out

        slopes = [
            unfitted[index]._replace(slope=float(slope))
            for index, slope in zip(kept, jackknife_slopes[-1], strict=True)
        ]
        stage = cls(rows.keys, slopes)
        # Each row is shifted by the slopes that were fitted without its block. The rows on point
        # masses had no part in any fit, and get the final slopes.
        shift = np.einsum("rt,tr->r", jackknife_slopes[sample.blocks], departures[kept])
        shift = held_out.sample.extend_to_all_rows(
            shift, lambda table: np.asarray(stage.apply(recipe, table, Parameters()).centre)
        )
        parameters = held_out.parameters.shifted(shift)._replace(network_shift=shift)
        return held_out.after(stage, parameters)

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        """Shift the centre, and note the shift's variance where a mean had to be estimated."""
        departures, variances = self._departures(recipe, inputs)
        slopes = np.array([[item.slope] for item in self.slopes])
        shift = (slopes * departures).sum(axis=0)
        variance = (slopes**2 * variances).sum(axis=0)
        return parameters.shifted(shift)._replace(network_shift=shift, centre_variance=variance)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Name the inputs that have a slope in any group."""
        indices = sorted({item.mean_index for stage in groups for item in stage.slopes})
        names = quoted_list(recipe.inputs[recipe.averaged_inputs[index]].name for index in indices)
        return {
            "network mean": f"that of {names} has its own slope, so predict all stations together"
        }

    def _departures(self, recipe: Recipe, inputs: InputTable) -> tuple[Array, Array]:
        """Return the rows' anomalies less the network's, and their variances, as (slope, row)."""
        series, is_known = look_up(self.series_keys, inputs.series)
        series = np.where(is_known, series, -1)
        departures = []
        variances = []
        for item in self.slopes:
            values = inputs.raw(recipe.averaged_inputs[item.mean_index]).astype(float)
            anomaly = np.nan_to_num(values.clip(item.low, item.high) - item.series_means[series])
            network_mean = inputs.network_mean(item.mean_index)
            is_estimated = np.isnan(network_mean)
            network_mean = np.where(is_estimated, item.mean + item.share * anomaly, network_mean)
            network_anomaly = network_mean.clip(item.low, item.high) - item.mean
            departures.append((anomaly - network_anomaly).clip(-item.reach, item.reach))
            variances.append(is_estimated * item.variance)
        return np.array(departures), np.array(variances)


def _unfitted_slope(rows: SeriesRows, mean_index: int, column: int) -> _Slope:
    """Return a slope of zero, with all the fields that do not depend on the errors.

    ``column`` is the input's index among all inputs, and ``mean_index`` among the averaged ones.
    """
    table = rows.sample.table
    weights = rows.sample.weights
    low, high = Term(column, 0).limits(rows.sample)
    values = table.raw(column).astype(float).clip(low, high)
    mean = float(values @ weights)
    anomalies, series_means = rows.anomalies_and_means(values)
    network_means = table.network_mean(mean_index).clip(low, high)
    network_anomalies = rows.anomalies(network_means)

    # The regression of the network's anomaly on a row's:
    share = float((anomalies * network_anomalies) @ weights / (anomalies**2 @ weights + 1e-300))
    variance = float((network_anomalies - share * anomalies) ** 2 @ weights)
    departure_sizes = np.abs(anomalies - network_anomalies)[~np.isnan(network_means)]
    return _Slope(
        mean_index=mean_index,
        slope=0.0,
        mean=mean,
        low=low,
        high=high,
        reach=REACH * float(departure_sizes.max(initial=0)),
        series_means=np.append(series_means, mean),
        share=share,
        variance=variance,
    )


def _significant_slopes(rows: SeriesRows, inputs: Array, departures: Array) -> tuple[Array, Array]:
    """Regress the errors on inputs and departures, and keep the departures that clearly matter.

    The method is backward elimination, with standard errors from a jackknife of the blocks of time.

    Parameters
    ----------
    rows
        With the errors.
    inputs, departures : (input, row)
        In the inputs' units.

    Returns
    -------
    kept : (slope,)
        The indices of the departures that need a slope.
    slopes : (block + 1, slope)
        Without each block in turn, and last with all the rows.
    """
    errors, weights = rows.robust_anomalies(rows.sample.errors)
    design = np.array([rows.anomalies(values) for values in (*inputs, *departures)])
    # An input that all stations share departs from its mean by rounding, which must not count.
    least_spreads = np.tile(_LEAST_SPREAD * inputs.std(axis=1), 2)
    spreads = np.maximum(np.sqrt(design**2 @ weights), least_spreads) + 1e-300
    design /= spreads[:, None]

    blocks = rows.sample.blocks
    equations = NormalEquations.by_fold(design, errors[None], weights, blocks).leave_each_fold_out()
    critical_t = -scipy.special.stdtrit(blocks.max(), _FALSE_ALARM_RATE)
    least_slope = _LEAST_EFFECT * np.sqrt(errors**2 @ weights)

    penalties = np.full(len(design), _RIDGE)
    kept_terms = len(inputs) + np.arange(len(departures))
    while kept_terms.size:
        fits = equations.solved(penalties)[:, 0, kept_terms]
        without_block, slopes = fits[:-1], fits[-1]
        standard_errors = np.sqrt(((without_block - slopes) ** 2).sum(axis=0) + 1e-300)
        t_values = np.abs(slopes) / standard_errors
        t_values *= np.abs(slopes) > least_slope
        if t_values.min() > critical_t:
            return kept_terms - len(inputs), fits / spreads[kept_terms]
        weakest = t_values.argmin()
        penalties[kept_terms[weakest]] = _ELIMINATING_RIDGE
        kept_terms = np.delete(kept_terms, weakest)
    return kept_terms, np.empty(0)
