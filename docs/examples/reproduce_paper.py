"""Section 3 of Camporeale et al. (2019), for the "paper" and "auto" backends."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xar_uq
from xar_uq.datasets import G, W, Y, five_d

CURVES = {"G": G, "Y": Y, "W": W}
MEANS = {"exact mean": lambda f: f, "1.5 f": lambda f: 1.5 * f, "f + 0.5": lambda f: f + 0.5}


def curves(backend: str, runs: int) -> dict[tuple[str, str], float]:
    """σ over many runs of 100 points, and the runs' mean reliability on fresh points.

    Returns the fitted σ over the true one, on average, for each curve and mean.
    """
    ratios = {}
    figure, axes = plt.subplots(3, 4, figsize=(13, 9), layout="constrained")
    for (name, generate), row in zip(CURVES.items(), axes, strict=True):
        test = generate(2000, seed=runs)
        reports = {}
        line = test.sortby("x")  # for drawing only: verify would read this order as time
        for (label, mean), ax in zip(MEANS.items(), row, strict=False):
            sigmas, scores = [], []
            for seed in range(runs):
                train = generate(100, seed=seed)
                errors = train.observed - mean(train.forecast)
                model = train.aruq.fit(errors, inputs="x", backend=backend, seed=seed)
                sigmas.append(model.sigma(line))
                scores.append(model.verify(test, test.observed - mean(test.forecast)))
            reports[label] = xr.concat(scores, "run").mean("run")
            centre, spread = np.mean(sigmas, axis=0), np.std(sigmas, axis=0)
            ratios[name, label] = float(centre.mean() / line.true_sigma.mean())
            for width, grey in (2, "0.88"), (1, "0.7"):
                band = centre - width * spread, centre + width * spread
                ax.fill_between(line.x, *band, color=grey, label=f"± {width} s.d.")
            ax.plot(line.x, centre, color="black", label="mean of the runs")
            ax.plot(line.x, line.true_sigma, "--", color="#D55E00", label="true σ")
            ax.set(title=f"{name}, {label}", xlabel="x", ylabel="σ")
            ax.set_ylim(0, 1.7 * float(test.true_sigma.max()))
        xar_uq.plot.reliability(reports, ax=row[3])
    axes[0, 0].legend(fontsize="small", frameon=False, loc="upper left")
    figure.suptitle(f'backend="{backend}", {runs} runs')
    figure.savefig(f"reproduction_{backend}.png", dpi=80)
    return ratios


def density(points: int) -> dict[str, float]:
    """True against predicted σ in five dimensions, from 10,000 training points.

    Returns their correlation for each backend.
    """
    correlations = {}
    train, test = five_d(10_000), five_d(points, seed=1)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for backend, ax in zip(["paper", "auto"], axes, strict=True):
        model = train.aruq.fit("error", inputs=train.attrs["inputs"], backend=backend)
        predicted, true = model.sigma(test).rename("predicted σ"), test.true_sigma.rename("true σ")
        correlations[backend] = float(xr.corr(predicted, true))
        xar_uq.plot.histogram2d(predicted, true, ax=ax, bins=80)
        ax.axline((0.5, 0.5), slope=1, color="black", linewidth=0.7)
        ax.set(xlim=(0, 1.15), ylim=(0, 1.15))
        ax.set_title(f'5D, backend="{backend}"', loc="left")
    figure.savefig("reproduction_5d.png", dpi=80)
    return correlations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--points", type=int, default=10_000_000, help="in the 5D density")
    options = parser.parse_args()
    ratios = {backend: curves(backend, options.runs) for backend in ("paper", "auto")}
    correlations = density(options.points)
    for backend, correlation in correlations.items():
        exact = ", ".join(f"{name} {ratios[backend][name, 'exact mean']:.2f}" for name in CURVES)
        print(f"{backend}: σ over the truth is {exact}; in 5D they correlate at {correlation:.2f}")
