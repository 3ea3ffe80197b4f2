"""The interface between the library and a backend: what a backend is given, and what it returns.

A *backend* is a regression method, such as a spline or a neural network. Whenever a fit needs a
curve over the inputs, it hands a backend the training rows and an objective to minimise. The
backend returns a *state*, from which it later predicts one *output* per row. That output is log σ,
or else the errors' centre, in the objective's scaled units.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pluggy

from xar_uq._backends.features import Features
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import folds_of

# All that a backend has learned, as arrays and JSON values, so that it can be saved.
State: TypeAlias = Mapping[str, Any]

# The decorator that marks a plugin's function ``xar_uq_backends``.
hookimpl = pluggy.HookimplMarker("xar_uq")


class Fit(NamedTuple):
    """The result of fitting a backend.

    Attributes
    ----------
    state
        What the backend learned from all the rows.
    held_out : (row,)
        Each row's output, from a fit that left out the row's fold.
    """

    state: State
    held_out: Array


class Training:
    """The training rows that a backend's ``fit`` is given, in time order.

    They are the rows of one group, that is, of one label that has its own model. ``len(training)``
    counts them.

    Attributes
    ----------
    features : Features
        The rows' inputs.
    objective : Objective
        The cost to minimise. ``objective(output)`` returns the cost and its gradient.
    blocks : numpy.ndarray
        Each row's block of contiguous times, numbered from zero, with shape (row,).
    seed : int
        The source of any randomness in the fit.
    """

    def __init__(self, features: Features, objective: Objective, blocks: Array, seed: int) -> None:
        self.features = features
        self.objective = objective
        self.blocks = blocks
        self.seed = seed

    def __len__(self) -> int:
        return len(self.features)

    @cached_property
    def folds(self) -> Array:
        """Each row's fold, with shape (row,). A fold is some blocks that are held out together."""
        return folds_of(self.blocks)

    def splits(self) -> Iterator[tuple[Array, Array]]:
        """Split the rows for cross-validation on blocks of time, once for each fold.

        Yields
        ------
        training_rows, validation_rows : numpy.ndarray
            The indices of the rows outside the fold, and of those in it.

        Examples
        --------
        This backend keeps what it is given, to be looked at.

        >>> import numpy as np
        >>> import xar_uq
        >>> trainings = []
        >>> class Recorder:
        ...     def fit(self, training):
        ...         trainings.append(training)
        ...         return {}
        ...
        ...     def predict(self, state, features):
        ...         return np.zeros(len(features))
        >>> model = xar_uq.fit(xar_uq.datasets.G(240), "error", inputs="x", backend=Recorder())
        >>> [(len(rows), len(held_out)) for rows, held_out in trainings[0].splits()]
        [(200, 40), (200, 40), (200, 40), (200, 40), (200, 40), (200, 40)]
        """
        for fold in range(self.folds.max() + 1):
            yield np.flatnonzero(self.folds != fold), np.flatnonzero(self.folds == fold)

    def subset(self, rows: Array) -> "Training":
        """Select some of the rows.

        Parameters
        ----------
        rows : numpy.ndarray
            The rows' indices, or a Boolean mask with shape (row,).

        Returns
        -------
        Training
            Its weights sum to one again, and its blocks are numbered afresh.

        Examples
        --------
        This backend keeps what it is given, to be looked at.

        >>> import numpy as np
        >>> import xar_uq
        >>> trainings = []
        >>> class Recorder:
        ...     def fit(self, training):
        ...         trainings.append(training)
        ...         return {}
        ...
        ...     def predict(self, state, features):
        ...         return np.zeros(len(features))
        >>> model = xar_uq.fit(xar_uq.datasets.G(240), "error", inputs="x", backend=Recorder())
        >>> first_half = trainings[0].subset(np.arange(120))
        >>> len(first_half), round(float(first_half.objective.weights.sum()), 6)
        (120, 1.0)
        """
        _, blocks = np.unique(self.blocks[rows], return_inverse=True)
        return Training(self.features.subset(rows), self.objective.subset(rows), blocks, self.seed)


class Backend(Protocol):
    """A model of σ: any object with the methods `fit` and `predict`.

    Two attributes are optional. ``name`` is written to saved files and defaults to the
    class's name. ``sigma_only = True`` says that the form suits σ alone, so that
    ``bias=True`` learns the centre with ``"auto"``.

    Examples
    --------
    >>> import numpy as np
    >>> import xar_uq
    >>> class Flat:
    ...     def fit(self, training):
    ...         return {"output": training.objective.start}  # the best constant
    ...
    ...     def predict(self, state, features):
    ...         return np.full(len(features), state["output"])
    >>> ds = xar_uq.datasets.G(240)
    >>> sigma = xar_uq.fit(ds, "error", inputs="x", backend=Flat()).sigma(ds)
    >>> bool(sigma.min() == sigma.max())
    True
    """

    def fit(self, training: Training) -> State | tuple[State, Array]:
        """Minimise ``training.objective``.

        Parameters
        ----------
        training : Training
            The rows' features, the objective, and the folds for validation.

        Returns
        -------
        dict, or (dict, numpy.ndarray)
            The state: all that `predict` needs, as arrays and JSON values. A backend that has
            predicted each row from a fold that left it out may return ``(state, held_out)``, where
            ``held_out`` has shape (row,). Otherwise the library calls `fit` three more times to get
            those outputs.
        """

    def predict(self, state: State, features: Features) -> Array:
        """Compute one output per row, from the state alone.

        Parameters
        ----------
        state : dict
            What `fit` returned.
        features : Features
            The inputs of the rows to predict.

        Returns
        -------
        numpy.ndarray
            Finite, with shape (row,). An output is ``log(σ / objective.scale)``, or the scaled
            centre if the objective was for the centre.
        """
