"""Ridge regressions on all rows and without each fold, from one pass over the rows."""

from typing import NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array


class NormalEquations(NamedTuple):
    """Those of weighted least squares. Axes between the first and the terms hold more problems.

    Attributes
    ----------
    gram : (fold, ..., term, term)
        The sum over a fold's rows of weight × term × term.
    pull : (fold, ..., term)
        The sum of weight × term × target.
    """

    gram: Array
    pull: Array

    @classmethod
    def by_fold(cls, terms: Array, targets: Array, weights: Array, folds: Array) -> Self:
        """Several targets share the terms, and get an axis of their own before them.

        Parameters
        ----------
        terms : (..., term, row)
        targets : (..., target, row)
        weights, folds : (..., row)
        """
        width = terms.shape[-2]
        table = np.concatenate([terms, targets], axis=-2) * np.sqrt(weights)[..., None, :]
        products = []
        for fold in range(folds.max() + 1):
            is_member = folds == fold
            rows = is_member.reshape(-1, folds.shape[-1]).any(axis=0)
            part = table[..., rows] * is_member[..., None, rows]
            products.append(part @ part[..., :width, :].swapaxes(-1, -2))
        stacked = np.array(products)
        return cls(stacked[..., None, :width, :], stacked[..., width:, :])

    def left_out(self) -> Self:
        """The equations without each fold in turn, and last with all the rows."""
        totals = (array.sum(axis=0, keepdims=True) for array in self)
        return type(self)(*(np.concatenate([t - a, t]) for t, a in zip(totals, self, strict=True)))

    def solved(self, penalties: Array) -> Array:
        """The coefficients, in the shape of `pull`, given a penalty for each term."""
        return np.linalg.solve(self.gram + np.diag(penalties), self.pull[..., None])[..., 0]

    def path(self, penalties: Array) -> Array:
        """(fold, ..., penalty, term) coefficients, for each of some penalties on all the terms."""
        values, vectors = np.linalg.eigh(self.gram)
        rotated = (self.pull[..., None, :] @ vectors) / (values[..., None, :] + penalties[:, None])
        return np.asarray(rotated @ vectors.swapaxes(-1, -2))
