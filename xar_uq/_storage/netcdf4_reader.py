"""Read a saved model that another tool has converted to NetCDF-4 or CDF-5, in a child process.

Only the NetCDF C library reads those flavours, and a damaged file can crash or hang it. So `parse`
runs this very file as a script, sends it the bytes, and gets the contents back as an ``.npz``
archive. The file imports nothing of this package, so that the child starts quickly.
"""

import io
import json
import os
import subprocess
import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

_TIMEOUT_SECONDS = 60  # the largest model is read in a few seconds
# The library reads a classic header in whole pages, which may reach past a small file's end.
_PADDING_BYTES = 2**16


class NetCDFContents(NamedTuple):
    """What was read from a NetCDF file."""

    attrs: dict[str, Any]  # the global attributes
    declared_bytes: int  # the size of all its arrays when uncompressed
    arrays: dict[str, Any]  # the variables' values, by name


def parse(content: bytes, names: Collection[str], limit: int) -> NetCDFContents:
    """Read a NetCDF file in a child process.

    If the child fails this raises an OSError, and if it hangs, ``subprocess.TimeoutExpired``.

    Parameters
    ----------
    content
        The whole file.
    names
        The variables to read, if the file has them.
    limit
        If the file declares more bytes of arrays than this, no variable is read.
    """
    # -P keeps this folder's modules from hiding others, and PYTHONPATH passes on our packages.
    child = subprocess.run(
        [sys.executable, "-P", __file__, str(limit), *names],
        input=content,
        capture_output=True,
        timeout=_TIMEOUT_SECONDS,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if child.returncode:
        error_lines = child.stderr.decode(errors="replace").strip().splitlines()
        raise OSError(error_lines[-1] if error_lines else "the NetCDF library crashed on it")
    arrays = dict(np.load(io.BytesIO(child.stdout)))
    attrs = json.loads(arrays.pop("attrs").item())
    declared_bytes = int(arrays.pop("declared"))
    return NetCDFContents(attrs, declared_bytes, arrays)


def _run_as_child(limit: int, names: list[str]) -> None:
    """Read NetCDF from standard input, and write what `parse` asked for to standard output."""
    import netCDF4

    content = sys.stdin.buffer.read() + bytes(_PADDING_BYTES)
    with netCDF4.Dataset("model", memory=content) as file:
        file.set_auto_maskandscale(False)
        declared_bytes = sum(
            float(np.prod(variable.shape, dtype=float)) * max(np.dtype(variable.dtype).itemsize, 1)
            for variable in file.variables.values()
        )
        wanted = file.variables.keys() & names if declared_bytes <= limit else set()
        attrs = {name: np.asarray(file.getncattr(name)).tolist() for name in file.ncattrs()}
        arrays: dict[str, Any] = {name: file[name][:] for name in wanted}
    del content  # up to a gigabyte, which need not be held beside the archive
    archive = io.BytesIO()
    np.savez(archive, attrs=json.dumps(attrs, default=str), declared=declared_bytes, **arrays)
    sys.stdout.buffer.write(archive.getvalue())


if __name__ == "__main__":
    _run_as_child(int(sys.argv[1]), sys.argv[2:])
