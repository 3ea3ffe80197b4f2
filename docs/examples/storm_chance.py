"""The chance that Dst falls below −50 nT within 24 hours, on simulated data."""

import matplotlib.pyplot as plt

import xar_uq

ds = xar_uq.datasets.storms(10 * 8760)
train, test = ds.sel(time=slice("2010", "2015")), ds.sel(time=slice("2016", None))
model = train.aruq.fit("error", inputs=["forecast", "speed"], bias=True, joint=True)
forecast = model.predict(test, "forecast")


def storm_each_day(dst):
    return dst.coarsen(time=24).min() < -50


chance = storm_each_day(forecast.scenarios(200)).mean("scenario")
naive = storm_each_day(forecast.sample(200)).mean("sample")
stormy = storm_each_day(test.observed)
print(f"Storm days: {stormy.sum():d} observed and {chance.sum():.0f} expected.")
print(f"Draws that are independent from hour to hour would expect {naive.sum():.0f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[2, 1], layout="tight")
onset = int((test.forecast[24:] < -120).argmax("time")) + 24
days = test.isel(time=slice(onset - 24, onset + 48))
around = model.predict(days, "forecast")
xar_uq.plot.timeseries(around, days.observed.rename("Dst"), ax=left)
left.plot(days.time, around.scenarios(4).T, color="tab:orange", linewidth=0.7)
figure.suptitle("Simulated storms: four scenarios in orange, and the chance of a storm day")

edges = [-0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]
for name, probability, colour in ("scenarios", chance, "tab:orange"), ("independent", naive, "0.3"):
    said, seen = (
        values.groupby_bins(probability, edges).mean() for values in (probability, stormy)
    )
    right.plot(said, seen, marker="o", color=colour, label=name)
right.axline((0, 0), (1, 1), color="0.5", linewidth=0.8)
right.set(xlabel="forecast chance of a storm day", ylabel="observed frequency")
right.legend()
figure.savefig("storm_chance.png", dpi=110)
