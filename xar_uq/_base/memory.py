"""Refuse a result that cannot fit in memory, before the system swaps or kills the process."""

import contextlib
import math
import os
import re
from pathlib import Path

# The files in which versions 2 and 1 of Linux's control groups state a container's limit.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNCHECKED_BYTES = 2**26  # a result up to this size is taken to fit, without asking the system
_FREE_BYTES_IF_UNKNOWN = 2**40
_USABLE_SHARE = 0.85  # of free memory; the rest is for temporary arrays, threads and other programs


def free_memory() -> float:
    """The bytes that this process can still get, from the machine, its container and ``ulimit``."""
    process = _bytes_in("/proc/self/status")
    resident = process.get("RssAnon", 0)
    available = _bytes_in("/proc/meminfo").get("MemAvailable", 0)

    # Pairs of a limit and the bytes that already count against it.
    limits = [(available, 0)]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.append((physical, resident))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append((int(Path(path).read_text()), resident))
    with contextlib.suppress(ImportError):
        import resource

        address_space_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        data_limit, _ = resource.getrlimit(resource.RLIMIT_DATA)
        limits.append((address_space_limit, process.get("VmSize", 0)))
        limits.append((data_limit, process.get("VmData", 0)))

    # A limit that is unknown or not set is zero, negative or infinite.
    remaining = [max(limit - used, 0) for limit, used in limits if 0 < limit < math.inf]
    return min(remaining, default=_FREE_BYTES_IF_UNKNOWN)


def require_memory(size: int, what: str, advice: str) -> None:
    """Raise a ValueError if ``size`` bytes would not fit with some room to spare.

    The message opens with ``what``, which names the result, and ends with the ``advice``.
    """
    if size <= _UNCHECKED_BYTES:
        return
    usable = _USABLE_SHARE * free_memory()
    if size > usable:
        gigabytes = min(size, 10**300) / 1e9  # a larger integer could overflow a float
        raise ValueError(
            f"{what} would take {gigabytes:,.1f} GB of memory; there are {usable / 1e9:.1f} to "
            f"spare. {advice}"
        )


def length_of(values: object) -> int:
    """The length of a list, a tuple or a range, even one too long for ``len``; otherwise 1."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))
    return len(values) if isinstance(values, list | tuple) else 1


def _bytes_in(path: str) -> dict[str, int]:
    """Read the sizes that a status file of Linux lists, in bytes. Other systems give none."""
    try:
        text = Path(path).read_text(errors="replace")
    except OSError:
        return {}
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text)}
