"""The peers, on every core, each stopped early on a blocked fifth of its training rows.

Each of `PEERS` gives a predictor of (centre, σ), and `forest` one of quantiles.
"""

import contextlib
import io
import os

import numpy as np
import scipy
import xarray as xr

THREADS = os.cpu_count()
ROUNDS, PATIENCE = 2000, 50


def matrix(ds: xr.Dataset, inputs: list[str], periodic: dict | None = None) -> tuple:
    """The complete rows in time order, as features and errors; angles as sine and cosine."""
    if "time" in ds.coords:
        ds = ds.sortby("time").transpose(ds.time.dims[0], ...)
    columns = []
    for name in inputs:
        values = ds[name].broadcast_like(ds.error).transpose(*ds.error.dims).values.ravel()
        if period := (periodic or {}).get(name):
            columns += [wave(2 * np.pi * values / period) for wave in (np.cos, np.sin)]
        else:
            columns.append(values)
    x, errors = np.column_stack(columns), ds.error.values.ravel().astype(float)
    complete = np.isfinite(x).all(axis=1) & np.isfinite(errors)
    return (x, errors) if complete.all() else (x[complete], errors[complete])


def _lightgbm(x, errors, held_x, held_errors, centred):
    import lightgbm

    floor = 1e-8 * np.mean(errors**2)
    settings = {
        "objective": "gamma",
        "learning_rate": 0.05,
        "num_threads": THREADS,
        "verbosity": -1,
    }
    settings["max_delta_step"] = 2  # unlimited, the gamma loss can diverge where σ is tiny
    settings["min_data_in_leaf"] = int(np.clip(len(x) // 10, 5, 100))
    booster = lightgbm.train(
        settings,
        lightgbm.Dataset(x, errors**2 + floor),
        ROUNDS,
        valid_sets=[lightgbm.Dataset(held_x, held_errors**2 + floor)],
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
    )
    return lambda new: (0.0, np.sqrt(booster.predict(new, num_threads=THREADS)))


def _catboost(x, errors, held_x, held_errors, centred, **options):
    from catboost import CatBoostRegressor

    model = CatBoostRegressor(
        loss_function="RMSEWithUncertainty",
        iterations=ROUNDS,
        learning_rate=0.05,
        thread_count=THREADS,
        verbose=False,
        allow_writing_files=False,
        **options,
    )
    model.fit(x, errors, eval_set=(held_x, held_errors), early_stopping_rounds=PATIENCE)

    def predict(new):
        mean, variance = model.predict(new).T
        return (mean, np.sqrt(variance)) if centred else (0.0, np.sqrt(variance + mean**2))

    return predict


def _ngboost(x, errors, held_x, held_errors, centred):
    from ngboost import NGBRegressor
    from ngboost.distns import Normal, NormalFixedMean

    model = NGBRegressor(
        Normal if centred else NormalFixedMean,
        n_estimators=ROUNDS,
        learning_rate=0.03,
        verbose=False,
        random_state=0,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit(x, errors, held_x, held_errors, early_stopping_rounds=PATIENCE)

    def predict(new):
        found = model.pred_dist(new, max_iter=model.best_val_loss_itr + 1)
        return found.loc if centred else 0.0, found.scale

    return predict


PEERS = {"LightGBM": _lightgbm, "CatBoost": _catboost, "NGBoost": _ngboost}


def held_out(rows: int) -> np.ndarray:
    return np.arange(rows) * 20 // rows % 5 == 2


def fit(name: str, x: np.ndarray, errors: np.ndarray, *, centred: bool = False, **options):
    held = held_out(len(x))
    return PEERS[name](x[~held], errors[~held], x[held], errors[held], centred, **options)


def emos(x, errors):
    """A Gaussian whose centre and softplus scale are linear in the inputs, fitted on CRPS."""
    mean, spread, unit = (
        x.mean(axis=0),
        np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf),
        errors.std(),
    )

    def terms(rows):
        return np.column_stack([np.ones(len(rows)), (rows - mean) / spread])

    def cost(coefficients, design):
        centre, raw = coefficients.reshape(2, -1) @ design.T
        sigma = np.logaddexp(0, raw) + 1e-6
        z = (errors / unit - centre) / sigma
        by_centre = 1 - 2 * scipy.special.ndtr(z)
        by_sigma = 2 * scipy.stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
        slopes = np.array([by_centre, by_sigma * scipy.special.expit(raw)]) @ design / z.size
        return (sigma * (by_sigma - z * by_centre)).mean(), slopes.ravel()

    found = scipy.optimize.minimize(cost, np.zeros(2 * x.shape[1] + 2), terms(x), jac=True).x

    def predict(new):
        centre, raw = found.reshape(2, -1) @ terms(new).T
        return unit * centre, unit * np.logaddexp(0, raw)

    return predict


LEVELS = (np.arange(100) + 0.5) / 100


def quantile_crps(quantiles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Twice the mean quantile loss over `LEVELS`."""
    misses = values[:, None] - quantiles
    return 2 * (misses * (LEVELS - (misses < 0))).mean(axis=1)


def easyuq(forecasts: np.ndarray, observed: np.ndarray):
    """Isotonic distributional regression on the forecast alone (Walz et al., 2024).

    It is fitted at 400 thresholds, with the forecasts in 500 bins of equal count.
    """
    thresholds = np.unique(np.quantile(observed, np.linspace(0, 1, 400), method="nearest"))
    edges = np.unique(
        np.quantile(forecasts, np.linspace(0, 1, 500, endpoint=False), method="lower")
    )
    bins = edges.searchsorted(forecasts, "right") - 1
    counts = np.bincount(bins)
    shares = (np.bincount(bins, observed <= threshold) / counts for threshold in thresholds)
    cdfs = [
        scipy.optimize.isotonic_regression(s, weights=counts, increasing=False).x for s in shares
    ]
    places = (np.array(cdfs)[..., None] < LEVELS).sum(axis=0).clip(max=thresholds.size - 1)
    centres, table = np.bincount(bins, forecasts) / counts, thresholds[places]
    return lambda new: np.column_stack([np.interp(new, centres, column) for column in table.T])


def logistic_emos(x: np.ndarray, observed: np.ndarray, low: float = -np.inf):
    """Quantiles of a logistic law with a linear centre and log scale, censored at ``low``."""
    mean, spread, unit = x.mean(axis=0), x.std(axis=0), observed.std()

    def law(coefficients, rows):
        design = np.column_stack([np.ones(len(rows)), (rows - mean) / spread])
        centre, log_scale = coefficients.reshape(2, -1) @ design.T
        return scipy.stats.logistic(observed.mean() + unit * centre, unit * np.exp(log_scale))

    def cost(coefficients):
        own = law(coefficients, x)
        return -np.where(observed <= low, own.logcdf(observed), own.logpdf(observed)).mean()

    found = scipy.optimize.minimize(cost, np.zeros(2 * x.shape[1] + 2)).x
    return lambda new: np.maximum(law(found, new).ppf(LEVELS[:, None]).T, low)


def forest(x: np.ndarray, values: np.ndarray):
    """A quantile regression forest, with its leaf size chosen on the held-out fifth."""
    from quantile_forest import RandomForestQuantileRegressor

    def grown(rows, leaf, trees):
        model = RandomForestQuantileRegressor(
            trees,
            min_samples_leaf=leaf,
            max_samples_leaf=10,
            max_samples=min(20_000, len(x[rows])),
            max_features=0.5,
            n_jobs=THREADS,
            random_state=0,
        ).fit(x[rows], values[rows])
        return lambda new: model.predict(new, quantiles=LEVELS.tolist())

    held = held_out(len(x))
    some = np.flatnonzero(held)[:: 1 + held.sum() // 3000]
    costs = {
        leaf: quantile_crps(grown(~held, leaf, 30)(x[some]), values[some]).mean()
        for leaf in (10, 30, 100)
    }
    return grown(slice(None), min(costs, key=costs.get), 150)


def _boosted_classifier(x: np.ndarray, events: np.ndarray):
    from catboost import CatBoostClassifier

    held = held_out(len(x))
    model = CatBoostClassifier(
        ROUNDS, learning_rate=0.05, thread_count=THREADS, verbose=False, allow_writing_files=False
    )
    labels = events.astype(int)
    model.fit(
        x[~held], labels[~held], eval_set=(x[held], labels[held]), early_stopping_rounds=PATIENCE
    )
    return lambda new: model.predict_proba(new)[:, 1]


def _logistic_classifier(x: np.ndarray, events: np.ndarray):
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import QuantileTransformer

    scores = QuantileTransformer(output_distribution="normal", random_state=0)
    model = make_pipeline(scores, LogisticRegression(max_iter=1000)).fit(x, events)
    return lambda new: model.predict_proba(new)[:, 1]


CLASSIFIERS = _boosted_classifier, _logistic_classifier
