"""Call a backend, check what comes back, and name it when something is wrong."""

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
from xar_uq._base.packing import plain

_REFITS = 3  # each on two thirds of the rows, so together they cost two fits
_ROWS_AT_ONCE = 32_768
_SNAPSHOT_ROWS = 32
_STATE_ALONE = "Return all that predict needs from fit, as the state, and keep nothing on self."


class BackendError(ValueError):
    """A backend failed, refused the data, or broke its contract."""


class Snapshot(NamedTuple):
    """What a state predicted for a few rows, straight after it was fitted."""

    state: State
    features: Features
    outputs: Array


@dataclass(frozen=True)
class CheckedBackend:
    """A backend under the name by which users and saved files know it."""

    name: str
    backend: Backend
    origin: str = ""
    needs_folds: bool = True  # if not, outputs on the training rows stand for held-out ones

    @property
    def is_ours(self) -> bool:
        return type(self.backend).__module__.startswith("xar_uq.")

    @property
    def is_formula(self) -> bool:
        """Whether its form suits σ alone, in physical units."""
        return bool(getattr(self.backend, "sigma_only", False))

    def swapped(self, variant: Backend) -> "CheckedBackend":
        """The variant, if it is a backend of the same kind with other settings."""
        return replace(self, backend=variant) if type(variant) is type(self.backend) else self

    def starting_from(self, state: State) -> "CheckedBackend":
        """For folds and refits, which must stay in the minimum that a formula's fit has found."""
        if not isinstance(self.backend, Parametric):
            return self
        return replace(self, backend=starting_from(self.backend, state), needs_folds=False)

    def fit(self, training: Training, snapshots: list[Snapshot]) -> Fit:
        """Return the state fitted on all rows, and a held-out output for each row.

        A backend from elsewhere also leaves a snapshot, for `check_state`.
        """
        state, held_out = self.fit_once(training)
        if not self.is_ours:
            spread = slice(None, None, 1 + len(training) // _SNAPSHOT_ROWS)
            some = Features(training.features.table.subset(spread).copy())
            snapshots.append(Snapshot(state, some, self.predict(state, some).copy()))
        if held_out is None and not self.needs_folds:
            held_out = self.predict(state, training.features)
        if held_out is not None:
            return Fit(state, held_out)
        held_out, parts = np.empty(len(training)), training.folds % _REFITS
        restarted = self.starting_from(state)
        progress.expect(_REFITS)
        for part in range(_REFITS):
            others = training.subset(np.flatnonzero(parts != part))
            inner = restarted.fit_once(others)[0]
            rows = np.flatnonzero(parts == part)
            held_out[rows] = self.predict(inner, training.features.subset(rows))
            progress.advance()
        return Fit(state, held_out)

    def fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        """Fit tasks of one kind and size side by side, if the backend is ours and can."""
        able = self.is_ours and len(trainings) > 1 and hasattr(self.backend, "_fit_stack")
        fits = self._call("_fit_stack", trainings) if able else None
        if not fits or not np.isfinite([held_out for _, held_out in fits]).all():
            return None
        return [Fit(plain(state), held_out) for state, held_out in fits]

    def predict(self, state: State, features: Features) -> Array:
        """Return a finite output for each row."""
        if len(features) > _ROWS_AT_ONCE:
            step = math.ceil(len(features) / math.ceil(len(features) / _ROWS_AT_ONCE))
            parts = (features.subset(slice(i, i + step)) for i in range(0, len(features), step))
            return np.concatenate([self.predict(state, part) for part in parts])
        return self._checked(self._call("predict", state, features), len(features), "predict")

    def unfitted_copy(self) -> "CheckedBackend | None":
        """A copy to take before fitting, which can later predict from a state alone."""
        try:
            return None if self.is_ours else replace(self, backend=copy.deepcopy(self.backend))
        except Exception:  # it holds a lock, a connection or the like
            return None

    def check_state(self, snapshots: list[Snapshot], unfitted: "CheckedBackend | None") -> None:
        """Refuse a backend if later fits changed what earlier states predict."""
        if not all(map(self.reproduces, snapshots)):
            raise self._error(
                "gave other predictions from the same state after it was fitted again, so the "
                f"model would be wrong and would not survive save and load. {_STATE_ALONE}"
            )
        if unfitted and not all(map(unfitted.reproduces, snapshots[:3])):
            warn(
                f"Backend {self.name!r} predicts from more than its state, so the model will "
                f"change when this object is next fitted, and will not load. {_STATE_ALONE}"
            )

    def reproduces(self, snapshot: Snapshot) -> bool:
        try:
            outputs = self.predict(snapshot.state, snapshot.features)
        except BackendError:
            return False
        return np.allclose(outputs, snapshot.outputs, rtol=1e-4, atol=1e-4)

    def fit_once(self, training: Training) -> tuple[State, Array | None]:
        """The state, and held-out outputs if the backend gives them."""
        result = self._call("fit", training)
        state, held_out = (
            result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        )
        try:
            state = plain(state)
        except TypeError as error:
            raise self._error(f"returned a state that cannot be saved: {error}") from None
        if not isinstance(state, dict):
            raise self._error(f"must return a dict from fit, not {type(state).__name__}.")
        return state, None if held_out is None else self._checked(held_out, len(training), "fit")

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self.backend, method)(*arguments)
        except CancelledError:
            raise
        except Exception as error:
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            raise self._error(
                f"failed in {'fit' if 'fit' in method else method}: {kind}{error}"
            ) from error

    def _checked(self, output: Any, rows: int, method: str) -> Array:
        values = np.asarray(output)
        if values.shape != (rows,) or values.dtype.kind not in "fiu":
            raise self._error(
                f"returned {values.dtype} of shape {values.shape} from {method}; "
                f"expected one number per row, shape ({rows},)."
            )
        if not np.isfinite(values).all():
            raise self._error(
                f"returned NaN or infinity from {method} for {np.sum(~np.isfinite(values))} of "
                f"{rows} rows; σ must be positive and finite."
            )
        return values.astype(np.float64, copy=False)

    def _error(self, fault: str) -> BackendError:
        origin = f" (from {self.origin})" if self.origin not in ("", "xar_uq") else ""
        return BackendError(f"Backend {self.name!r}{origin} {fault}")
