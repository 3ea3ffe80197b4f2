"""From a CSV file of stations to a verified forecast.

The file has a row for each station and day, with the columns `date`, `station`, `forecast` and
`observed`. The last quarter of the days is kept for verification. Without a file, a simulated
one is written and used.
"""

import argparse
import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

import xar_uq

COLUMNS = ["date", "station", "forecast", "observed"]


def simulate(path: Path, days: int = 400) -> Path:
    """Maximum temperatures, whose errors differ by station and persist for some days."""
    rng, dates = np.random.default_rng(0), pd.date_range("2023-01-01", periods=days)
    tables = []
    for station, bias in {"01492": 1.0, "01317": -0.5, "01271": 0.0}.items():
        forecast = 10 - 9 * np.cos(2 * np.pi * dates.day_of_year / 365) + rng.normal(0, 3, days)
        error = bias + 2.5 * pd.Series(rng.normal(size=days)).ewm(alpha=0.3).mean().to_numpy()
        values = dates.strftime("%Y-%m-%d"), station, forecast, forecast + error
        tables.append(pd.DataFrame(dict(zip(COLUMNS, values, strict=True))))
    pd.concat(tables).round(1).to_csv(path, index=False)
    return path


def read(path: Path) -> pd.DataFrame:
    """The four columns, wherever the header is and whatever separates them."""
    content = path.read_bytes()
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeError:
        text = content.decode("cp1252")
    lines = text.splitlines()
    start = next((i for i, line in enumerate(lines) if all(c in line.lower() for c in COLUMNS)), -1)
    if start < 0:
        raise ValueError(f"No line of {path} names the columns {COLUMNS}.")
    separator = csv.Sniffer().sniff(lines[start], ",;\t|").delimiter
    body = io.StringIO("\n".join(lines[start:]))
    table = pd.read_csv(body, sep=separator, dtype=str, index_col=False, skipinitialspace=True)
    table = table.rename(columns=lambda name: name.strip().lower())[COLUMNS]
    table = table.dropna(subset=["date", "station"])
    for name in "forecast", "observed":
        text = table[name].str.strip().str.replace("−", "-")
        text = text.str.replace(",", ".") if separator != "," else text  # decimal commas
        table[name] = pd.to_numeric(text, errors="coerce")
        if len(words := text[table[name].isna()].dropna()):
            raise ValueError(
                f"{name!r} holds {words.iloc[0]!r}; write a number, or leave it empty."
            )
    try:  # xar_uq reads such text itself, but the split below needs dates too
        return table.assign(date=pd.to_datetime(table.date.str.strip(), format="ISO8601"))
    except ValueError:
        raise ValueError(
            f"Dates such as {table.date.iloc[0]!r} can be ambiguous. Write them as YYYY-MM-DD."
        ) from None


def main(path: Path):
    table = read(path)
    table["error"] = table.observed - table.forecast
    is_later = table.date > table.date.quantile(0.75)
    train, later = table[~is_later], table[is_later]

    model = xar_uq.fit(
        train, "error", inputs=["forecast", "station"], bias=True, delay="1D", series="station"
    )
    report = model.verify(later, "error")
    print(model, report.attrs["summary"], sep="\n")

    low, high = model.predict(later, "forecast", errors="error").interval(0.9)
    result = later.assign(low=low, high=high).sort_values(["date", "station"])
    print(result.drop(columns="error").tail(3).round({"low": 1, "high": 1}).to_string(index=False))
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, nargs="?")
    try:
        report = main(parser.parse_args().path or simulate(Path("stations.csv")))
    except (OSError, ValueError, csv.Error) as error:
        parser.exit(1, f"error: {error}\n")
