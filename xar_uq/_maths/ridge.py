"""Cross-validated ridge regression (Hoerl and Kennard, 1970), from one pass over the rows.

With the design X, the weights W and the target y, the coefficients b solve the normal equations
(XᵀWX + penalties) b = XᵀWy. Both sides are sums over rows. They are kept for each fold, so the
equations without a fold follow by subtraction. Stages with a linear part, such as extrapolation and
the series effects, are fitted so.
"""

from typing import NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array


class NormalEquations(NamedTuple):
    """The normal equations of weighted least squares, for each fold.

    A *term* is a column of the design. Any axes between the fold and the terms hold separate
    regressions.

    Attributes
    ----------
    gram : (fold, ..., term, term)
        XᵀWX: the sum over a fold's rows of weight × term × term.
    right_side : (fold, ..., term)
        The right-hand side XᵀWy: the sum over a fold's rows of weight × term × target.
    """

    gram: Array
    right_side: Array

    @classmethod
    def by_fold(cls, terms: Array, targets: Array, weights: Array, folds: Array) -> Self:
        """Sum the equations over the rows of each fold, for several targets that share a design.

        Parameters
        ----------
        terms : (..., term, row)
            The design, transposed.
        targets : (..., target, row)
            The responses.
        weights : (..., row)
            Sample weights.
        folds : (..., row)
            Each row's fold, numbered from zero.

        Returns
        -------
        NormalEquations
            With a Gram matrix (fold, ..., 1, term, term) and right-hand sides
            (fold, ..., target, term).
        """
        term_count = terms.shape[-2]
        # With the targets below the terms, one product gives both sides of the equations.
        weighted = np.concatenate([terms, targets], axis=-2) * np.sqrt(weights)[..., None, :]
        products = []
        for fold in range(folds.max() + 1):
            is_in_fold = folds == fold
            # Regressions may differ in their folds, so take the rows that any of them needs.
            rows = is_in_fold.reshape(-1, folds.shape[-1]).any(axis=0)
            in_fold = weighted[..., rows] * is_in_fold[..., None, rows]
            products.append(in_fold @ in_fold[..., :term_count, :].swapaxes(-1, -2))
        stacked = np.array(products)
        return cls(stacked[..., None, :term_count, :], stacked[..., term_count:, :])

    def leave_each_fold_out(self) -> Self:
        """Return the equations without each fold in turn, and last those of all the rows."""
        return type(self)(*map(_leave_each_fold_out, self))

    def solved(self, penalties: Array) -> Array:
        """Return (fold, ..., term) coefficients, given a (term,) ridge penalty on each."""
        penalised_gram = self.gram + np.diag(penalties)
        return np.linalg.solve(penalised_gram, self.right_side[..., None])[..., 0]

    def path(self, penalties: Array) -> Array:
        """Return the ridge path, (fold, ..., penalty, term), from one eigendecomposition.

        ``penalties`` is (penalty,), and each applies to all the terms alike.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self.gram)
        rotated_right_side = self.right_side[..., None, :] @ eigenvectors
        rotated = rotated_right_side / (eigenvalues[..., None, :] + penalties[:, None])
        return np.asarray(rotated @ eigenvectors.swapaxes(-1, -2))


def _leave_each_fold_out(sums: Array) -> Array:
    """Turn (fold, ...) sums into (fold + 1, ...): the total less each fold's, then the total."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total - sums, total])
