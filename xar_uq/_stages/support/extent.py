"""An input's training range, and the values that lie further outside it than chance would."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.extremes import usual_range

_WELL_OUTSIDE = 0.3  # of the range
_TAIL_ROWS = 20  # give a tail's mean excess to within a quarter
_SURPRISE = 6.0  # mean excesses; an exponential tail passes its maximum by so many once in 400


class Excursion(NamedTuple):
    """Some values that lie well outside an input's training range."""

    points: int
    surprising: bool  # whether one is more than a long tail would explain
    ranges: float  # how far out the farthest is
    value: float
    low: float
    high: float


class Extent(NamedTuple):
    """The range without wild values, and the one that more data of the same kind would keep to."""

    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]
    least: Annotated[float, Saved("least")]
    most: Annotated[float, Saved("most")]

    @classmethod
    def of(cls, ordered: Array) -> Self:
        low, high = usual_range(ordered)
        count = min(_TAIL_ROWS, ordered.size // 4)
        lowest, highest = (
            np.maximum(ordered[: count + 1], low),
            np.minimum(ordered[-1 - count :], high),
        )
        below, above = (
            lowest[-1] - lowest[:-1].sum() / count,
            highest[1:].sum() / count - highest[0],
        )
        return cls(low, high, low - _SURPRISE * below, high + _SURPRISE * above)

    def excursion(self, values: Array, scaling: Scaling) -> Excursion | None:
        """Distance counts in the input's units or on its warped scale, whichever is the more.

        A warp hides how far a value is along a long tail, and plain units how near it is to zero.
        """
        plain = np.append(values.astype(np.float64), [self.low, self.high])
        ranges = np.maximum(_ranges_out(plain), _ranges_out(scaling.unclipped(plain)))
        if not (outside := ranges > _WELL_OUTSIDE).any():
            return None
        surprising = bool(((values < self.least) | (values > self.most))[outside].any())
        farthest = float(ranges.max()), float(values[ranges.argmax()])
        return Excursion(int(outside.sum()), surprising, *farthest, self.low, self.high)


def _ranges_out(values: Array) -> Array:
    """How far each lies outside the last two, as a multiple of the distance between those."""
    low, high = values[-2:]
    return np.asarray(np.maximum(low - values, values - high)[:-2] / max(high - low, 1e-100))
