"""A correlation that falls with distance: a sum of Matérn terms, and a nugget.

Scenarios use it to correlate the errors at different positions. Each term has its own length along
each axis. With r the distance in those lengths, a term is exp(−r) for the smoothness ½, and
(1 + r) exp(−r) for 3/2. See Rasmussen and Williams (2006), section 4.2.

An axis is a line, a circle, the sphere, or a set of *labels*, any two of which are one apart.
*Embedded* points are positions in Euclidean coordinates: a list with a (coordinate, point) array
for each axis, in which a circle has two coordinates and the sphere has three.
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
_HALVING_GRID_SIZE = 400  # distances, among which the correlation's fall to a half is sought


def matern(distances: Array, smoothness: float) -> Array:
    """Return the Matérn correlation at (...) distances in lengths, for the smoothness ½ or 3/2."""
    polynomial = 1 + distances if smoothness > 1 else 1
    return np.asarray(np.exp(-distances) * polynomial)


class Waves(NamedTuple):
    """Random Fourier features of one Matérn term (Rahimi and Recht, 2007).

    A sum of the features with independent normal coefficients has about the term's correlation,
    and exactly unit variance.

    Attributes
    ----------
    frequencies : (coordinate, wave)
        In radians per unit of distance, for the coordinates of all the axes but that of labels.
    label_scales : (wave,)
        The standard deviation of the phase that each label adds; zero if there are no labels.
    seed
        Of the labels' phases.
    """

    frequencies: Array
    label_scales: Array
    seed: int

    def at(self, axes: Sequence[DistanceAxis], points: Sequence[Array]) -> Array:
        """Return the (point, 2 × wave) features at embedded points: the cosines, then the sines."""
        count = self.label_scales.size
        spatial = [along for axis, along in zip(axes, points, strict=True) if axis.kind != LABEL]
        phases = (np.vstack(spatial).T @ self.frequencies).astype(np.float32)
        if axes[-1].kind == LABEL:
            (label_codes,) = points[-1]
            labels, label_of_point = np.unique(label_codes, return_inverse=True)
            # The phases are hashed from the labels, so they do not depend on which others are here.
            uniform = uniform_at(hash_rows([labels[:, None], np.arange(count)]), self.seed)
            label_phases = (scipy.special.ndtri(uniform) * self.label_scales).astype(np.float32)
            phases += label_phases[label_of_point]
        features = np.empty((len(phases), 2 * count), np.float32)
        np.cos(phases, out=features[:, :count])
        np.sin(phases, out=features[:, count:])
        features *= np.float32(count**-0.5)
        return features


@dataclass(frozen=True, eq=False)
class DistanceKernel:
    """The correlation between the errors at two positions.

    Attributes
    ----------
    axes
        Along which distance is measured. Any axis of labels comes last.
    weights : (term,)
        They sum to at most one.
    lengths : (term, axis)
        In each axis's units of distance.
    smoothness : {0.5, 1.5}
    time_constants : (term,) or None
        For a kernel that was fitted to a moving track, each term decays exponentially in time.
        Otherwise this is None, and the terms have the series' own correlation in time.
    extents : (axis,)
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
        """The share of the variance that the terms leave, and that no two positions share."""
        return max(0.0, 1 - float(self.weights.sum()))

    @property
    def search_lengths(self) -> Array:
        """The (axis,) lengths in which neighbours are sought: those of the heaviest term."""
        return np.asarray(np.minimum(self.lengths[self.weights.argmax()], 10 * self.extents))

    def correlation(self, distances: Array, lags: Array | float = 0.0) -> Array:
        """Return the (...) correlation between different points, and so without the nugget.

        Parameters
        ----------
        distances : (axis, ...)
            Along each axis, in its units.
        lags : (...) or float
            In time. They count only if the kernel has time constants.
        """
        squares = distances**2
        total = np.zeros(distances.shape[1:])
        for term, (weight, lengths) in enumerate(zip(self.weights, self.lengths, strict=True)):
            in_lengths = np.sqrt(np.tensordot(lengths**-2, squares, 1))
            fading = 1 if self.time_constants is None else np.exp(-lags / self.time_constants[term])
            total += weight * fading * matern(in_lengths, self.smoothness)
        return total

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """Return the (...) correlation at one time between two sets of embedded points.

        Each set is (coordinate, ...) for each axis, and the two broadcast against each other.
        """
        return self.correlation(separations(self.axes, first, second))

    def halving_distance(self, axis: int) -> float:
        """Return the distance at which the correlation falls to a half, along the axis of an index.

        That is zero if no two positions correlate by a half, and infinite if all in training do.
        """
        distances = np.zeros((len(self.axes), _HALVING_GRID_SIZE))
        distances[axis] = self.extents[axis] * np.geomspace(1e-4, 1, _HALVING_GRID_SIZE)
        is_below_half = self.correlation(distances) < 0.5
        if is_below_half[0]:
            return 0.0
        if not is_below_half[-1]:
            return np.inf
        return float(distances[axis, is_below_half.argmax()])

    def waves(self, term: int, count: int, rng: np.random.Generator) -> Waves:
        """Draw ``count`` waves for the term of an index.

        A Matérn term's frequencies follow a multivariate Student's t, with twice the smoothness as
        its degrees of freedom. They are spread evenly over that by quasi-Monte Carlo.
        """
        lengths = self._coordinate_lengths(term)
        for_radius, *for_direction = _shifted_lattice(count, 1 + lengths.size, rng)
        chi_squared = 2 * scipy.special.gammaincinv(self.smoothness, for_radius)
        scales = np.minimum(chi_squared**-0.5, _HIGHEST_FREQUENCY)
        frequencies = scipy.special.ndtri(for_direction) * scales / lengths[:, None]
        label_scales = np.zeros(count)
        if self.axes[-1].kind == LABEL:
            # The difference of two labels' phases has √2 times the spread of each.
            label_scales = scales / (np.sqrt(2) * self.lengths[term, -1])
        return Waves(frequencies, label_scales, int(rng.integers(2**32)))

    def _coordinate_lengths(self, term: int) -> Array:
        """Return a term's length for each embedded coordinate, apart from that of labels."""
        lengths = []
        for axis, length in zip(self.axes, self.lengths[term], strict=True):
            if axis.kind != LABEL:
                no_positions = np.zeros((axis.width, 0))
                coordinate_count = len(axis.embedded(no_positions))
                lengths.append(np.full(coordinate_count, length))
        return np.concatenate(lengths)


def _shifted_lattice(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Return (dimension, point) values that fill the open unit cube evenly.

    They are a Kronecker sequence with a random shift, so each point by itself is uniform.
    """
    golden_ratio = 2.0  # generalised: it converges to the root of x^dimensions = x + 1
    for _ in range(40):
        golden_ratio = (1 + golden_ratio) ** (1 / dimensions)
    steps = np.append(1 / count, golden_ratio ** -np.arange(1.0, dimensions))
    points = (rng.random((dimensions, 1)) + steps[:, None] * np.arange(count)) % 1
    return np.asarray(points.clip(1e-12, 1 - 1e-12))
