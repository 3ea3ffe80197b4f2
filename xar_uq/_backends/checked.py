"""Call a backend, check what comes back, and name the backend when something is wrong.

A *backend* is a regression method, built in or a user's. Its ``fit`` returns a *state*, from which
its ``predict`` gives one *output* per row: the scaled log σ, or the scaled centre. Every stage of a
model reaches its backend through `CheckedBackend`. That also supplies held-out outputs, by
cross-validation on blocks of time, for a backend that returns none.
"""

import copy
import math
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xar_uq._backends.contract import Backend, Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners.parametric import Parametric, starting_from
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._base.packing import as_plain_data

_VALIDATION_FITS = 3  # each on two thirds of the rows, so together they cost two whole fits
_ROWS_AT_ONCE = 32_768  # the most that a backend is asked to predict in one call
_SNAPSHOT_ROWS = 32  # at most
_STATE_ADVICE = "Return all that predict needs from fit, as the state, and keep nothing on self."


class BackendError(ValueError):
    """A backend failed, refused the data, or broke its contract."""


class Snapshot(NamedTuple):
    """What a state predicted for a few rows straight after it was fitted, to compare with later.

    Attributes
    ----------
    state
        The result of the fit.
    features
        The inputs of a few training rows.
    outputs : (row,)
        The predictions for those rows.
    """

    state: State
    features: Features
    outputs: Array


@dataclass(frozen=True)
class CheckedBackend:
    """A backend with its name, and with checks on all that it returns.

    Attributes
    ----------
    name
        The name by which users and saved files know the backend.
    backend
        The object with the methods ``fit`` and ``predict``.
    origin
        The package or plugin that offered the backend. Empty for an object that a user passed.
    needs_folds
        If false, outputs on the training rows stand in for held-out outputs.
    """

    name: str
    backend: Backend
    origin: str = ""
    needs_folds: bool = True

    @property
    def is_in_library(self) -> bool:
        """Whether the backend's class is part of this library, and so needs fewer checks."""
        return type(self.backend).__module__.startswith("xar_uq.")

    @property
    def is_formula(self) -> bool:
        """Whether the backend's form suits σ alone, in physical units, and not the centre."""
        return bool(getattr(self.backend, "sigma_only", False))

    def with_variant(self, variant: Backend) -> "CheckedBackend":
        """Use ``variant`` if it is of this backend's class, and otherwise change nothing."""
        if type(variant) is not type(self.backend):
            return self
        return replace(self, backend=variant)

    def starting_from(self, state: State) -> "CheckedBackend":
        """Make a `Parametric` backend start from a fitted state. Other backends are unchanged.

        The fits to folds and bootstrap samples must stay in the minimum that the whole fit found.
        """
        if not isinstance(self.backend, Parametric):
            return self
        return replace(self, backend=starting_from(self.backend, state), needs_folds=False)

    def fit(self, training: Training, snapshots: list[Snapshot]) -> Fit:
        """Return the state fitted on all the rows, and a held-out output for each row.

        Unless the backend is built in, a snapshot is appended to ``snapshots``, for `check_state`.
        """
        state, held_out = self.fit_once(training)
        if not self.is_in_library:
            snapshots.append(self._take_snapshot(state, training))
        if held_out is not None:
            return Fit(state, held_out)
        if not self.needs_folds:
            return Fit(state, self.predict(state, training.features))
        return Fit(state, self._cross_validate(state, training))

    def fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        """Fit several groups' rows in one batch, which is quicker for small groups.

        The groups must have one kind of objective and equally many rows. The result is None if they
        must be fitted one by one: only some built-in backends can fit a batch.
        """
        if not (self.is_in_library and len(trainings) > 1 and hasattr(self.backend, "_fit_stack")):
            return None
        fits = self._call("_fit_stack", trainings)
        if not fits or not np.isfinite([held_out for _, held_out in fits]).all():
            return None
        return [Fit(as_plain_data(state), held_out) for state, held_out in fits]

    def predict(self, state: State, features: Features) -> Array:
        """Return the (row,) outputs as finite float64. Many rows are predicted in equal pieces."""
        row_count = len(features)
        if row_count <= _ROWS_AT_ONCE:
            outputs = self._call("predict", state, features)
            return self._check_outputs(outputs, row_count, "predict")
        piece_count = math.ceil(row_count / _ROWS_AT_ONCE)
        size = math.ceil(row_count / piece_count)
        pieces = (slice(first, first + size) for first in range(0, row_count, size))
        return np.concatenate([self.predict(state, features.subset(rows)) for rows in pieces])

    def unfitted_copy(self) -> "CheckedBackend | None":
        """Copy the backend before it is fitted, for `check_state`.

        The result is None if the backend is built in, or cannot be copied.
        """
        if self.is_in_library:
            return None
        try:
            return replace(self, backend=copy.deepcopy(self.backend))
        except Exception:  # it holds a lock, a connection or the like
            return None

    def check_state(self, snapshots: list[Snapshot], unfitted: "CheckedBackend | None") -> None:
        """Check, after all the fits, that the backend predicts from its state alone.

        This raises if later fits have changed what the snapshots' states predict. It warns if the
        ``unfitted`` copy predicts otherwise from those states, since a loaded model would too.
        """
        if not all(map(self.reproduces, snapshots)):
            raise self._error(
                "gave other predictions from the same state after it was fitted again, so the "
                f"model would be wrong and would not survive save and load. {_STATE_ADVICE}"
            )
        if unfitted and not all(map(unfitted.reproduces, snapshots[:3])):
            warn(
                f"Backend {self.name!r} predicts from more than its state, so the model will "
                f"change when this object is next fitted, and will not load. {_STATE_ADVICE}"
            )

    def reproduces(self, snapshot: Snapshot) -> bool:
        """Whether the backend now predicts what a snapshot recorded, up to rounding."""
        try:
            outputs = self.predict(snapshot.state, snapshot.features)
        except BackendError:
            return False
        return np.allclose(outputs, snapshot.outputs, rtol=1e-4, atol=1e-4)

    def fit_once(self, training: Training) -> tuple[State, Array | None]:
        """Return the checked state, and the (row,) held-out outputs if the backend gives them."""
        result = self._call("fit", training)
        if isinstance(result, tuple) and len(result) == 2:
            state, held_out = result
        else:
            state = result
            held_out = None
        try:
            state = as_plain_data(state)
        except TypeError as error:
            raise self._error(f"returned a state that cannot be saved: {error}") from None
        if not isinstance(state, dict):
            raise self._error(f"must return a dict from fit, not {type(state).__name__}.")
        if held_out is None:
            return state, None
        return state, self._check_outputs(held_out, len(training), "fit")

    def _take_snapshot(self, state: State, training: Training) -> Snapshot:
        """Predict a few evenly spaced training rows, and keep copies of them and the outputs."""
        rows = slice(None, None, 1 + len(training) // _SNAPSHOT_ROWS)
        features = Features(training.features.table.subset(rows).copy())
        return Snapshot(state, features, self.predict(state, features).copy())

    def _cross_validate(self, state: State, training: Training) -> Array:
        """Return (row,) held-out outputs, from fits that each leave out a third of the folds.

        ``state`` is that of the fit to all the rows, from which a formula's fits start.
        """
        held_out = np.empty(len(training))
        part_of_row = training.folds % _VALIDATION_FITS
        restarted = self.starting_from(state)
        progress.expect(_VALIDATION_FITS)
        for part in range(_VALIDATION_FITS):
            other_parts = training.subset(np.flatnonzero(part_of_row != part))
            part_state, _ = restarted.fit_once(other_parts)
            rows = np.flatnonzero(part_of_row == part)
            held_out[rows] = self.predict(part_state, training.features.subset(rows))
            progress.advance()
        return held_out

    def _call(self, method: str, *arguments: Any) -> Any:
        """Call one of the backend's methods, and turn any failure into a `BackendError`."""
        try:
            return getattr(self.backend, method)(*arguments)
        except CancelledError:
            raise
        except Exception as error:
            public_method = "fit" if "fit" in method else method
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            raise self._error(f"failed in {public_method}: {kind}{error}") from error

    def _check_outputs(self, outputs: Any, row_count: int, method: str) -> Array:
        """Return what a method gave as (row,) float64, or raise unless each row has a number."""
        values = np.asarray(outputs)
        if values.shape != (row_count,) or values.dtype.kind not in "fiu":
            raise self._error(
                f"returned {values.dtype} of shape {values.shape} from {method}; "
                f"expected one number per row, shape ({row_count},)."
            )
        if not np.isfinite(values).all():
            raise self._error(
                f"returned NaN or infinity from {method} for {np.sum(~np.isfinite(values))} of "
                f"{row_count} rows; σ must be positive and finite."
            )
        return values.astype(np.float64, copy=False)

    def _error(self, fault: str) -> BackendError:
        """Make an error whose sentence names the backend, and ends with ``fault``."""
        origin = f" (from {self.origin})" if self.origin not in ("", "xar_uq") else ""
        return BackendError(f"Backend {self.name!r}{origin} {fault}")
