"""What a backend is given and what it must give back."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pluggy

from xar_uq._backends.features import Features
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import folds_of

State: TypeAlias = Mapping[str, Any]

hookimpl = pluggy.HookimplMarker("xar_uq")


class Fit(NamedTuple):
    """What a backend learned from all the rows, and its output for each from a fold without it."""

    state: State
    held_out: Array


class Training:
    """One group's training rows, in time order.

    Attributes
    ----------
    features : Features
    objective : Objective
    seed : int
        The source of any randomness in the fit.
    """

    def __init__(self, features: Features, objective: Objective, blocks: Array, seed: int) -> None:
        self.features, self.objective, self.seed = features, objective, seed
        self.blocks = blocks  # each row's block of time

    def __len__(self) -> int:
        return len(self.features)

    @cached_property
    def folds(self) -> Array:
        return folds_of(self.blocks)

    def splits(self) -> Iterator[tuple[Array, Array]]:
        """Yield the training and validation row numbers of each fold of time blocks."""
        for fold in range(self.folds.max() + 1):
            yield np.flatnonzero(self.folds != fold), np.flatnonzero(self.folds == fold)

    def subset(self, rows: Array) -> "Training":
        """Return the same task on some of the rows."""
        blocks = np.unique(self.blocks[rows], return_inverse=True)[1]
        return Training(self.features.subset(rows), self.objective.subset(rows), blocks, self.seed)


class Backend(Protocol):
    """A model of σ: any object with these two methods.

    Two attributes are optional. ``name`` is written to saved files and defaults to the
    class's name. ``sigma_only = True`` says that the form suits σ alone, so that
    ``bias=True`` learns the centre with ``"auto"``.
    """

    def fit(self, training: Training) -> State | tuple[State, Array]:
        """Minimise ``training.objective`` and return a dict of arrays and JSON values.

        A backend that has predicted each row from a fold that left it out may return
        ``(state, held_out)``. Otherwise the library calls `fit` three more times to get them.
        """

    def predict(self, state: State, features: Features) -> Array:
        """Return one output per row, from the state alone."""
