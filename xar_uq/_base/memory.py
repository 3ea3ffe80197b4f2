"""Refuse a result that cannot fit, before the system starts to swap or kills the process."""

import contextlib
import math
import os
import re
from pathlib import Path

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_SURELY_FITS, _IF_UNKNOWN = 2**26, 2**40
_USABLE_SHARE = 0.85  # of free memory; the rest is for temporary arrays, threads and other programs


def free_memory() -> float:
    """The bytes that this process can still get, from the machine, its container and ``ulimit``."""
    process = _bytes_in("/proc/self/status")
    resident = process.get("RssAnon", 0)
    limits = [(_bytes_in("/proc/meminfo").get("MemAvailable", 0), 0)]  # each with what is in use
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append((os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resident))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append((int(Path(path).read_text()), resident))
    with contextlib.suppress(ImportError):
        import resource

        limits.append((resource.getrlimit(resource.RLIMIT_AS)[0], process.get("VmSize", 0)))
        limits.append((resource.getrlimit(resource.RLIMIT_DATA)[0], process.get("VmData", 0)))
    left = [max(limit - used, 0) for limit, used in limits if 0 < limit < math.inf]
    return min(left, default=_IF_UNKNOWN)


def require_memory(size: int, what: str, advice: str) -> None:
    """Raise a ValueError if ``size`` bytes would not fit with some room to spare."""
    if size > _SURELY_FITS and size > (usable := _USABLE_SHARE * free_memory()):
        wanted = min(size, 10**300) / 1e9
        raise ValueError(
            f"{what} would take {wanted:,.1f} GB of memory; there are {usable / 1e9:.1f} to "
            f"spare. {advice}"
        )


def length_of(values: object) -> int:
    """The length of a sequence, even a range too long for ``len``; otherwise 1."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))
    return len(values) if isinstance(values, list | tuple) else 1


def _bytes_in(path: str) -> dict[str, int]:
    """The sizes that one of Linux's status files lists; none on other systems."""
    try:
        text = Path(path).read_text(errors="replace")
    except OSError:
        return {}
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text)}
