"""Read the NetCDF flavours that only the C library can, in a process of their own.

A damaged NetCDF-4 file can crash or hang that library. This file is the other process's script
too, so it imports nothing of xar_uq.
"""

import io
import json
import os
import subprocess
import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

_PATIENCE = 60  # seconds; the largest model is read in a few


class Parsed(NamedTuple):
    attrs: dict[str, Any]
    declared: int  # bytes of arrays, of which a compressed file's size says nothing
    arrays: dict[str, Any]


def parse(content: bytes, names: Collection[str], limit: int) -> Parsed:
    """The named variables are read only if the file declares at most ``limit`` bytes."""
    done = subprocess.run(
        [sys.executable, "-P", __file__, str(limit), *names],
        input=content,
        capture_output=True,
        timeout=_PATIENCE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines()
        raise OSError(said[-1] if said else "the NetCDF library crashed on it")
    arrays = dict(np.load(io.BytesIO(done.stdout)))
    return Parsed(json.loads(arrays.pop("attrs").item()), int(arrays.pop("declared")), arrays)


def _serve(limit: int, names: list[str]) -> None:
    import netCDF4

    # The library reads a classic header in whole pages, which may reach past a small file's end.
    with netCDF4.Dataset("model", memory=sys.stdin.buffer.read() + bytes(2**16)) as file:
        file.set_auto_maskandscale(False)
        declared = sum(
            float(np.prod(v.shape, dtype=float)) * max(np.dtype(v.dtype).itemsize, 1)
            for v in file.variables.values()
        )
        wanted = file.variables.keys() & names if declared <= limit else set()
        attrs = {name: np.asarray(file.getncattr(name)).tolist() for name in file.ncattrs()}
        arrays: dict[str, Any] = {name: file[name][:] for name in wanted}
    np.savez(out := io.BytesIO(), attrs=json.dumps(attrs, default=str), declared=declared, **arrays)
    sys.stdout.buffer.write(out.getvalue())


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2:])
