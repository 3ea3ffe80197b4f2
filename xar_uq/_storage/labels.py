"""Group labels as plain arrays and JSON values."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def encode(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [encode(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"kind": "levels", "names": list(index.names), "values": levels}
    if isinstance(index, pd.CategoricalIndex):
        return encode(index.astype(object) if index.hasnans else index.categories[index.codes])
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "freq": index.freqstr, "values": index.asi8}
    if isinstance(index, pd.IntervalIndex):
        ends = [encode(index.left), encode(index.right)]
        return {"kind": "intervals", "closed": index.closed, "values": ends}
    if isinstance(index, xr.CFTimeIndex):
        fields = np.array([[getattr(date, name) for name in _DATE_FIELDS] for date in index])
        return {"kind": "cftime", "calendar": index[0].calendar, "values": fields}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"kind": "utc", "values": index.tz_convert(None).to_numpy()}
    values = index.to_numpy()
    if values.dtype != object:
        return {"kind": "array", "values": values}
    if (missing := pd.isna(values)).any():
        present = encode(pd.Index(values[~missing].tolist(), tupleize_cols=False))
        return {"kind": "gappy", "missing": missing, "values": present}
    if all(isinstance(label, bytes) for label in values):
        return {"kind": "array", "values": values.astype(bytes)}
    if all(type(label) is datetime.date for label in values):
        return {"kind": "dates", "values": values.astype("M8[D]")}
    return {"kind": "list", "values": values.tolist()}


def decode(tree: dict[str, Any]) -> pd.Index:
    kind, values = tree["kind"], tree["values"]
    if kind == "levels":
        return pd.MultiIndex.from_arrays([decode(level) for level in values], names=tree["names"])
    if kind == "gappy":
        labels = np.full(tree["missing"].size, np.nan, object)
        labels[~tree["missing"]] = decode(values).to_numpy(object)
        return pd.Index(labels, object, tupleize_cols=False)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=tree["freq"])
    if kind == "intervals":
        return pd.IntervalIndex.from_arrays(decode(values[0]), decode(values[1]), tree["closed"])
    if kind == "cftime":
        date = type(xr.date_range("2000", periods=1, calendar=tree["calendar"], use_cftime=True)[0])
        return xr.CFTimeIndex([date(*fields) for fields in values.tolist()])
    if kind == "utc":
        return pd.DatetimeIndex(values, tz="UTC")
    if kind == "dates" or (kind == "array" and values.dtype.kind == "S"):
        values = values.astype(object)
    elif kind == "list":
        values = [tuple(label) if isinstance(label, list) else label for label in values]
    index: pd.Index = pd.Index(values, tupleize_cols=False)
    return index
