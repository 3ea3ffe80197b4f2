"""A correlation that falls with distance: a sum of Matérn terms, and a nugget.

Each term has its own length along each axis. With r the distance in those lengths, it is exp(−r)
for the smoothness ½, and (1 + r) exp(−r) for 3/2. See Rasmussen and Williams (2006), section 4.2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.axes import LABEL, DistanceAxis, separations
from xar_uq._maths.hashing import hash_rows, uniform_at

_HIGHEST_FREQUENCY = 300.0  # per length; a higher one is as good as noise


def matern(distances: Array, smoothness: float) -> Array:
    return np.asarray(np.exp(-distances) * (1 + distances if smoothness > 1 else 1))


class Waves(NamedTuple):
    """Random Fourier features of one term (Rahimi and Recht 2007).

    A sum of the features with independent normal coefficients has about the term's correlation,
    and exactly unit variance.

    Attributes
    ----------
    frequencies : (coordinate, wave)
        For the coordinates of all the axes but a label's.
    label_scales : (wave,)
        The standard deviation of the phase that each label adds; zero if there are no labels.
    """

    frequencies: Array
    label_scales: Array
    seed: int

    def at(self, axes: Sequence[DistanceAxis], points: Sequence[Array]) -> Array:
        """(point, 2 × wave): the cosines and then the sines, at embedded points."""
        count = self.label_scales.size
        placed = [own for axis, own in zip(axes, points, strict=True) if axis.kind != LABEL]
        phases = (np.vstack(placed).T @ self.frequencies).astype(np.float32)
        if axes[-1].kind == LABEL:
            labels, label_of = np.unique(points[-1][0], return_inverse=True)
            levels = uniform_at(hash_rows([labels[:, None], np.arange(count)]), self.seed)
            phases += (scipy.special.ndtri(levels) * self.label_scales).astype(np.float32)[label_of]
        features = np.empty((len(phases), 2 * count), np.float32)
        np.cos(phases, out=features[:, :count])
        np.sin(phases, out=features[:, count:])
        features *= np.float32(count**-0.5)
        return features


@dataclass(frozen=True, eq=False)
class DistanceKernel:
    """The weight that the terms leave is the nugget, which no two places share.

    Attributes
    ----------
    axes
        A label's comes last.
    time_constants
        On a track, each term decays exponentially in time. Otherwise there are none, and the terms
        have the series' own correlation in time.
    extents
        The greatest distance along each axis in training.
    """

    axes: Annotated[list[DistanceAxis], Saved("axes", "axis")]
    weights: Annotated[Array, Saved("weights", "matern")]
    lengths: Annotated[Array, Saved("lengths", "matern", "axis")]
    smoothness: Annotated[float, Saved("smoothness")]
    time_constants: Annotated[Array | None, Saved("time_constants", "matern")]
    extents: Annotated[Array, Saved("extents", "axis")]

    @property
    def nugget(self) -> float:
        return max(0.0, 1 - float(self.weights.sum()))

    @property
    def search_lengths(self) -> Array:
        """(axis,): the lengths by which neighbours are sought, those of the weightiest term."""
        return np.asarray(np.minimum(self.lengths[self.weights.argmax()], 10 * self.extents))

    def correlation(self, distances: Array, lags: Array | float = 0.0) -> Array:
        """Between different places. ``distances`` is (axis, ...), and ``lags`` broadcasts."""
        total, squares = np.zeros(distances.shape[1:]), distances**2
        for term, (weight, lengths) in enumerate(zip(self.weights, self.lengths, strict=True)):
            in_lengths = np.sqrt(np.tensordot(lengths**-2, squares, 1))
            fading = 1 if self.time_constants is None else np.exp(-lags / self.time_constants[term])
            total += weight * fading * matern(in_lengths, self.smoothness)
        return total

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """The same for embedded points at one time, which broadcast against each other."""
        return self.correlation(separations(self.axes, first, second))

    def halving_distance(self, axis: int) -> float:
        """Along one axis; zero if no two places correlate by a half, and infinite if all do."""
        distances = np.zeros((len(self.axes), 400))
        distances[axis] = self.extents[axis] * np.geomspace(1e-4, 1, 400)
        is_lower = self.correlation(distances) < 0.5
        if is_lower[0] or not is_lower[-1]:
            return 0.0 if is_lower[0] else np.inf
        return float(distances[axis, is_lower.argmax()])

    def waves(self, term: int, count: int, rng: np.random.Generator) -> Waves:
        """A Matérn's frequencies follow Student's t. They are spread evenly, by a lattice."""
        pairs = zip(self.axes, self.lengths[term], strict=True)
        sizes = [(len(a.embedded(np.zeros((a.width, 0)))), n) for a, n in pairs if a.kind != LABEL]
        lengths = np.concatenate([np.full(size, length) for size, length in sizes])
        radial, *others = _shifted_lattice(count, 1 + lengths.size, rng)
        chi_squared = 2 * scipy.special.gammaincinv(self.smoothness, radial)
        scales = np.minimum(chi_squared**-0.5, _HIGHEST_FREQUENCY)
        frequencies = scipy.special.ndtri(others) * scales / lengths[:, None]
        has_labels = self.axes[-1].kind == LABEL
        label_scales = scales / (np.sqrt(2) * self.lengths[term, -1]) if has_labels else 0 * scales
        return Waves(frequencies, label_scales, int(rng.integers(2**32)))


def _shifted_lattice(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """(dimension, point) in the open unit cube: a Kronecker sequence, each point of it uniform."""
    golden = 2.0  # becomes the root of x^dimensions = x + 1
    for _ in range(40):
        golden = (1 + golden) ** (1 / dimensions)
    steps = np.append(1 / count, golden ** -np.arange(1.0, dimensions))
    points = (rng.random((dimensions, 1)) + steps[:, None] * np.arange(count)) % 1
    return np.asarray(points.clip(1e-12, 1 - 1e-12))
