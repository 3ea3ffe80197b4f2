"""Convert a pandas index of labels to plain data for a model's file, and back.

The encoded form is a dict whose ``kind`` says how to read its ``values``:

========== ================================================================================
levels     a MultiIndex: the encoded labels of each level
periods    the periods' ordinals, at the frequency ``freq``
intervals  the encoded left ends and right ends
cftime     a (label, 7) array from the year to the microsecond, in the ``calendar``
utc        dates that had a time zone, as UTC
dates      `datetime.date` objects, as days
gappy      the encoded labels that are present; the mask ``missing`` locates the others
array      a NumPy array of any dtype but object
list       any other labels, such as text or tuples
========== ================================================================================
"""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def encode(index: pd.Index) -> dict[str, Any]:
    """Convert an index to arrays and JSON values. A categorical one is saved as its labels."""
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
    return _encode_objects(values)


def _encode_objects(values: Array) -> dict[str, Any]:
    """Encode a (label,) array of Python objects, which a file cannot hold as an array."""
    missing = pd.isna(values)
    if missing.any():
        present = encode(pd.Index(values[~missing].tolist(), tupleize_cols=False))
        return {"kind": "gappy", "missing": missing, "values": present}
    if all(isinstance(label, bytes) for label in values):
        return {"kind": "array", "values": values.astype(bytes)}
    if all(type(label) is datetime.date for label in values):
        return {"kind": "dates", "values": values.astype("M8[D]")}
    return {"kind": "list", "values": values.tolist()}


def decode(encoded: dict[str, Any]) -> pd.Index:
    """Rebuild an index from what `encode` gave."""
    kind = encoded["kind"]
    values = encoded["values"]
    if kind == "levels":
        return pd.MultiIndex.from_arrays(
            [decode(level) for level in values], names=encoded["names"]
        )
    if kind == "gappy":
        labels = np.full(encoded["missing"].size, np.nan, object)
        labels[~encoded["missing"]] = decode(values).to_numpy(object)
        return pd.Index(labels, object, tupleize_cols=False)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=encoded["freq"])
    if kind == "intervals":
        left, right = values
        return pd.IntervalIndex.from_arrays(decode(left), decode(right), encoded["closed"])
    if kind == "cftime":
        # Each calendar has its own class of date, which any one of its dates reveals.
        example = xr.date_range("2000", periods=1, calendar=encoded["calendar"], use_cftime=True)[0]
        date_type = type(example)
        return xr.CFTimeIndex([date_type(*fields) for fields in values.tolist()])
    if kind == "utc":
        return pd.DatetimeIndex(values, tz="UTC")
    if kind == "dates" or (kind == "array" and values.dtype.kind == "S"):
        values = values.astype(object)
    elif kind == "list":  # JSON has turned any tuples into lists
        values = [tuple(label) if isinstance(label, list) else label for label in values]
    index: pd.Index = pd.Index(values, tupleize_cols=False)
    return index
