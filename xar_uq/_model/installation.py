"""Tell the user how the library is installed: its versions, its backends and its kernels.

The kernels are the inner loops of the neural networks, compiled from C. Without them the same loops
run in NumPy, several times more slowly.
"""

import functools
import platform
from importlib import metadata

from xar_uq._backends.registry import backends
from xar_uq._base.compiled import library
from xar_uq._base.errors import is_silenced, warn
from xar_uq._base.threads import worker_count
from xar_uq._base.version import __version__

_PACKAGES = (
    "xarray",
    "numpy",
    "scipy",
    "pandas",
    "netCDF4",
    "matplotlib",
    "pluggy",
    "properscoring",
    "dask",
)
_COMPILED_BACKENDS = "auto", "mlp"  # the backends that use the kernels
_SLOW_FROM_ROWS = 10_000  # a fit without the kernels then takes seconds longer


def show_versions() -> None:
    """Print the versions, the installed backends and the kernels in use, for a bug report.

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.show_versions()  # doctest: +ELLIPSIS
    xar_uq: ...
    kernels: ...
    """
    backend_names = [
        name if backend.origin == "xar_uq" else f"{name} (from {backend.origin})"
        for name, backend in backends().items()
    ]
    lines = {
        "xar_uq": __version__,
        "Python": platform.python_version(),
        "platform": platform.platform(),
        **{package: _version_of(package) for package in _PACKAGES},
        "backends": ", ".join(backend_names),
        "threads": worker_count(),
        "kernels": library.description(),
    }
    for name, value in lines.items():
        print(f"{name}: {value}")


def warn_if_slow(backend: str, rows: int) -> None:
    """Say once in a process that a large fit has to do without the compiled kernels.

    ``backend`` is the name of the fit's backend, and ``rows`` counts the rows of all its groups.
    """
    needs_kernels = backend in _COMPILED_BACKENDS and rows >= _SLOW_FROM_ROWS
    if needs_kernels and not library.is_available() and not is_silenced():
        _warn_once()


@functools.cache
def _warn_once() -> None:
    """Warn that the kernels are absent, and why. The cache makes every later call do nothing."""
    if library.is_switched_off():
        cause = "XAR_UQ_NO_KERNELS has switched the compiled kernels off"
        remedy = "Unset it to use them."
    else:
        cause = "This installation of xar_uq has no compiled kernels"
        remedy = (
            "Install a wheel for your platform, or install GCC or Clang and then reinstall xar_uq "
            "with pip's options --force-reinstall --no-deps --no-cache-dir."
        )
    warn(f"{cause}, so fits and predictions are several times slower. {remedy}")


def _version_of(package: str) -> str:
    """Read a package's version from its metadata, without importing the package."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
