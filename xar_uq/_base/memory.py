"""Refuse a result that cannot fit, before the system starts to swap or kills the process."""

import contextlib
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_SURELY_FITS, _IF_UNKNOWN = 2**26, 2**40


def memory_limit() -> float:
    """The machine's memory in bytes, or the share that its container or ``ulimit`` allows."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if 0 < limit < math.inf), default=_IF_UNKNOWN)


def require_memory(size: int, what: str, advice: str) -> None:
    if size > _SURELY_FITS and size > (limit := memory_limit()):
        wanted, there = min(size, 10**300) / 1e9, limit / 1e9
        raise ValueError(
            f"{what} would take {wanted:,.1f} GB of memory; there are {there:.0f}. {advice}"
        )
