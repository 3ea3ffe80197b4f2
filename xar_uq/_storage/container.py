"""Write and read the NetCDF file that holds a saved model, with its format version and checksum.

By this point the model has been packed into five flat arrays:

- ``layouts``: UTF-8 text, with the structure of one kind of record on each line as JSON;
- ``layout_of``: the line that describes each record;
- ``float64``, ``float32`` and ``bytes``: the records' numbers.

Each array is one variable of a classic NetCDF file. docs/format.md describes the format.
"""

import hashlib
import io
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.packing import POOLS
from xar_uq._storage import files, netcdf4_reader
from xar_uq._storage.files import File
from xar_uq._storage.netcdf4_reader import NetCDFContents

FORMAT_VERSION = 4
SIZE_LIMIT = 2**30  # bytes of a file, or of the arrays that it declares
_METADATA_BYTES = 2**16  # of that limit, kept for NetCDF's header and attributes
_FORMAT_NAME = "xar_uq model"
_DTYPES = {"layouts": "i1", "layout_of": "<i4", **POOLS}  # of the variables, in checksum order

# The bytes with which each flavour of NetCDF begins.
_CLASSIC_SIGNATURE = b"CDF"
_CDF5_SIGNATURE = b"CDF\x05"
_NETCDF4_SIGNATURE = b"\x89HDF"


def _checksum(arrays: Mapping[str, Array]) -> str:
    """Take the SHA-256 of each flat array's name, length and little-endian bytes."""
    digest = hashlib.sha256()
    for name, dtype in _DTYPES.items():
        digest.update(f"{name}:{arrays[name].size}:".encode())
        digest.update(arrays[name].astype(dtype).tobytes())
    return digest.hexdigest()


def write(file: File, arrays: Mapping[str, Array], summary: str) -> None:
    """Write a packed model as NetCDF.

    Parameters
    ----------
    file
        A path or a binary file object.
    arrays
        The five flat arrays, by name.
    summary
        The printed model. It becomes an attribute for people to read, and is never read back.
    """
    size = sum(array.nbytes for array in arrays.values())
    if size > SIZE_LIMIT - _METADATA_BYTES:
        raise ValueError(f"The model takes {size:,} bytes; the limit is {SIZE_LIMIT:,}.")
    # Empty arrays are left out: the classic format reads length zero as its record dimension.
    variables = {name: (f"{name}_index", array) for name, array in arrays.items() if array.size}
    attrs = {
        "format": _FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "checksum": _checksum(arrays),
        "summary": summary,
    }
    encoding = {name: {"_FillValue": None} for name in variables}
    content = xr.Dataset(variables, attrs=attrs).to_netcdf(engine="scipy", encoding=encoding)
    files.write(file, bytes(content))


def read(file: File) -> dict[str, Array]:
    """Read the five flat arrays of a saved model, by name.

    Raises
    ------
    ValueError
        If the file is not a model, is truncated, damaged or too large, or has a newer format.
    """
    content = files.read(file, SIZE_LIMIT)
    path = files.name_of(file)
    if not content.startswith((_CLASSIC_SIGNATURE, _NETCDF4_SIGNATURE)):
        fault = "is empty or truncated" if len(content) < 4 else "is not NetCDF"
        advice = " If it was just written, call seek(0)." if hasattr(file, "seek") else ""
        raise ValueError(f"{path} is not a xar_uq model: the file {fault}.{advice}")
    try:
        attrs, declared_bytes, variables = _parse(content)
        arrays = _as_flat_arrays(variables)
    except Exception as error:
        raise ValueError(f"{path} is truncated or damaged ({error!r:.200}).") from error
    _check_format(attrs, path)
    if declared_bytes > SIZE_LIMIT:
        raise ValueError(
            f"{path} declares {declared_bytes:,} bytes of arrays; the limit is {SIZE_LIMIT:,}."
        )
    if str(attrs.get("checksum")) != _checksum(arrays):
        raise ValueError(
            f"{path} is damaged or inconsistent: its contents do not match its checksum."
        )
    return arrays


def _check_format(attrs: Mapping[str, object], path: str) -> None:
    """Raise unless a file's global attributes show a model of a version that can be read."""
    if str(attrs.get("format")) != _FORMAT_NAME:
        raise ValueError(
            f"{path} is a NetCDF file but not a xar_uq model. Was it written by model.save?"
        )
    version = attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}; this xar_uq reads up to "
            f"{FORMAT_VERSION}. Upgrade xar_uq."
        )


def _parse(content: bytes) -> NetCDFContents:
    """Parse the bytes of any flavour of NetCDF, in a way that a damaged file cannot crash."""
    if content.startswith((_CDF5_SIGNATURE, _NETCDF4_SIGNATURE)):  # a copy made by another tool
        return netcdf4_reader.parse(content, _DTYPES, SIZE_LIMIT)
    # SciPy's reader is plain Python and reads no more than is there, whatever is declared.
    with xr.open_dataset(io.BytesIO(content), engine="scipy", decode_cf=False) as ds:
        variables = {str(name): variable.values for name, variable in ds.variables.items()}
        return NetCDFContents(dict(ds.attrs), len(content), variables)


def _as_flat_arrays(variables: Mapping[str, Array]) -> dict[str, Array]:
    """Give each expected variable one axis and its proper dtype (an absent one is empty)."""
    with np.errstate(all="ignore"):
        return {
            name: np.ravel(variables.get(name, [])).astype(dtype) for name, dtype in _DTYPES.items()
        }
