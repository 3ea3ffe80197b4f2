"""One input's training range, and new values that lie far outside it.

A fit records an `Extent` for each input. A forecast compares its inputs with those, in order to
warn of extrapolation. A new record is to be expected of an input with a long tail. So a value is
*surprising* only if it passes the range by six times the mean excess of the outermost training
values, which is the scale of an exponential tail.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.extremes import usual_range

_FAR_OUTSIDE = 0.3  # a value is far outside if it passes the range by this share of its width
_TAIL_ROWS = 20  # so many values give a tail's mean excess to within a quarter
_SURPRISE = 6.0  # mean excesses; an exponential tail passes its maximum by so many once in 400


class Excursion(NamedTuple):
    """A summary of the values of one input that lie far outside its training range.

    Attributes
    ----------
    points : int
        The number of such values.
    surprising : bool
        Whether any of them is further out than a long tail would explain.
    distance_in_ranges : float
        How far outside the farthest value lies, in widths of the training range.
    value : float
        That farthest value, in the input's units.
    low, high : float
        The training range.
    """

    points: int
    surprising: bool
    distance_in_ranges: float
    value: float
    low: float
    high: float


class Extent(NamedTuple):
    """The range of one input in training, in the input's units.

    Attributes
    ----------
    low, high : float
        The least and the greatest training value, without outliers.
    plausible_low, plausible_high : float
        The wider range that more data of the same kind would keep to.
    """

    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]
    plausible_low: Annotated[float, Saved("least")]
    plausible_high: Annotated[float, Saved("most")]

    @classmethod
    def of(cls, sorted_values: Array) -> Self:
        """Measure the extent of an input from its sorted training values, (row,)."""
        low, high = usual_range(sorted_values)
        tail_count = min(_TAIL_ROWS, sorted_values.size // 4)
        # Each tail includes the value next to it, from which the excesses are measured.
        lower_tail = np.maximum(sorted_values[: tail_count + 1], low)
        upper_tail = np.minimum(sorted_values[-1 - tail_count :], high)
        mean_excess_below = lower_tail[-1] - lower_tail[:-1].sum() / tail_count
        mean_excess_above = upper_tail[1:].sum() / tail_count - upper_tail[0]
        plausible_low = low - _SURPRISE * mean_excess_below
        plausible_high = high + _SURPRISE * mean_excess_above
        return cls(low, high, plausible_low, plausible_high)

    def excursion(self, values: Array, scaling: Scaling) -> Excursion | None:
        """Summarise the values that lie far outside the range, or return None if none does.

        Parameters
        ----------
        values : (point,)
            In the input's units.
        scaling : Scaling
            The input's standardisation, which may warp it by an asinh. A distance counts in the
            input's units or on that scale, whichever is the more. A warp hides how far a value is
            along a long tail, and plain units hide how near it is to zero.
        """
        values_and_ends = np.append(values.astype(np.float64), [self.low, self.high])
        plain_distances = _distances_outside(values_and_ends)
        warped_distances = _distances_outside(scaling.unclipped(values_and_ends))
        distances = np.maximum(plain_distances, warped_distances)
        is_far = distances > _FAR_OUTSIDE
        if not is_far.any():
            return None
        is_implausible = (values < self.plausible_low) | (values > self.plausible_high)
        return Excursion(
            points=int(is_far.sum()),
            surprising=bool(is_implausible[is_far].any()),
            distance_in_ranges=float(distances.max()),
            value=float(values[distances.argmax()]),
            low=self.low,
            high=self.high,
        )


def _distances_outside(values_and_ends: Array) -> Array:
    """Measure how far values lie outside a range, in widths of the range, as (point,).

    The argument is (point + 2,): the values, and then the range's low and high end.
    """
    values = values_and_ends[:-2]
    low, high = values_and_ends[-2:]
    return np.asarray(np.maximum(low - values, values - high) / max(high - low, 1e-100))
