"""The xar_uq backend "lightgbm"."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

import xar_uq


@dataclass(frozen=True, kw_only=True)
class LightGBM:
    """Boosted trees on the AR cost, for σ with steps or many categories.

    One booster per fold is stopped early on that fold's time blocks, and log σ is averaged.
    """

    name: ClassVar[str] = "lightgbm"
    learning_rate: float = 0.08
    num_leaves: int = 8
    max_rounds: int = 1000
    threads: int = 0  # LightGBM's default: every core

    def fit(self, training: xar_uq.Training) -> tuple[dict[str, Any], np.ndarray]:
        table = _table(training.features)
        start = training.objective.start
        held_out = np.full(len(training), start)
        boosters = []
        for fitted, held in training.splits():
            if not np.ptp(table[fitted], axis=0).any():  # LightGBM refuses constant inputs
                continue
            booster = self._boost(training, table, fitted, held)
            held_out[held] = start + booster.predict(table[held])
            boosters.append(booster.model_to_string())
        return {"start": start, "boosters": boosters}, held_out

    def predict(self, state: Any, features: xar_uq.Features) -> np.ndarray:
        table = _table(features)
        outputs = [_booster(text).predict(table, num_threads=1) for text in state["boosters"]]
        return state["start"] + np.mean(outputs or [np.zeros(len(table))], axis=0)

    def _boost(
        self, training: xar_uq.Training, table: np.ndarray, fitted: np.ndarray, held: np.ndarray
    ) -> Any:
        import lightgbm  # slow to import, and listing backends should be quick

        start = training.objective.start
        objective, validation = training.objective.subset(fitted), training.objective.subset(held)

        def derivatives(raw: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
            # Scaled so that a typical row has unit curvature, as LightGBM's defaults assume.
            curvature = objective.curvature(start + raw)
            return objective(start + raw)[1] / curvature.mean(), curvature / curvature.mean()

        settings = {
            "objective": derivatives,
            "learning_rate": self.learning_rate,
            "num_leaves": self.num_leaves,
            "min_data_in_leaf": int(np.clip(len(fitted) // 50, 5, 100)),
            "min_data_in_bin": 1,
            "lambda_l2": 10.0,
            "max_delta_step": 2.0,
            "feature_pre_filter": False,
            "metric": "none",
            "num_threads": self.threads,
            "deterministic": True,
            "force_col_wise": True,
            "seed": training.seed % 2**31,
            "verbosity": -1,
        }
        inputs = training.features.inputs
        categories = [column for column, item in enumerate(inputs) if item.kind == "category"]
        data = lightgbm.Dataset(
            table[fitted], np.zeros(len(fitted)), categorical_feature=categories
        )
        return lightgbm.train(
            settings,
            data,
            self.max_rounds,
            valid_sets=[data.create_valid(table[held], np.zeros(len(held)))],
            feval=lambda raw, _: ("cost", float(validation(start + raw)[0]), False),
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )


def _table(features: xar_uq.Features) -> np.ndarray:
    """A column per input, and for each angle a second one whose seam is half a turn away."""
    columns = [features.scaled(item.name) for item in features.inputs]
    angles = [features.scaled(item.name) for item in features.inputs if item.kind == "periodic"]
    # Rounding to float32 keeps a change of units from moving a value across a split.
    return np.array(columns + [(angle + np.pi) % (2 * np.pi) for angle in angles], np.float32).T


@functools.lru_cache(maxsize=64)
def _booster(text: str) -> Any:
    import lightgbm

    return lightgbm.Booster(model_str=text)


@xar_uq.hookimpl
def xar_uq_backends() -> dict[str, xar_uq.Backend]:
    return {"lightgbm": LightGBM()}
