"""Compile kernels.c, the library's inner loops, into shared libraries.

On x86-64 there is one library, or *variant*, for each width of vector instructions. The wheel's
build hook runs this file, so it imports nothing of xar_uq.

Run it to rebuild the libraries in place. With a target of the compiler zig and a folder, such as
``aarch64-macos /tmp/kernels``, it cross-compiles them into that folder.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

SOURCE = Path(__file__).with_name("kernels.c")
_FLAGS = "-O3", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi", "-shared", "-fPIC", "-s"
# Each variant's extra flags, in the order in which `widest_vectors` of kernels.c numbers them.
VARIANTS = {
    "plain": (),
    "avx2": ("-mavx2", "-mfma"),
    "avx512": ("-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"),
}


def path_of(variant: str, *, for_windows: bool = sys.platform == "win32") -> Path:
    """A variant's path. It holds a hash of the source, so that a stale library is never loaded."""
    digest = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]
    extension = "dll" if for_windows else "so"
    return SOURCE.with_name(f"kernels-{digest}-{variant}.{extension}")


def build() -> list[Path]:
    """Build the libraries for this machine beside the source. Without a compiler there are none."""
    for stale in SOURCE.parent.glob("kernels-*"):
        with suppress(OSError):
            stale.unlink()
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    if "CC" in os.environ or sys.platform != "win32":
        compiler = shlex.split(os.environ.get("CC", "cc"))
    else:  # Microsoft's compiler lacks the vector extensions
        compiler = _zig_command("x86_64-windows-gnu" if is_x86 else "aarch64-windows-gnu")
    variants = list(VARIANTS) if is_x86 else ["plain"]
    libraries = []
    with suppress(OSError, subprocess.CalledProcessError):
        for variant in variants:
            libraries.append(_compile(compiler, variant, path_of(variant)))
    return libraries


def cross_compile(target: str, folder: Path) -> list[Path]:
    """Build the libraries for one of zig's targets, such as ``aarch64-macos``. Failures raise."""
    folder.mkdir(parents=True, exist_ok=True)
    variants = list(VARIANTS) if target.startswith("x86_64") else ["plain"]
    libraries = []
    for variant in variants:
        name = path_of(variant, for_windows="windows" in target).name
        libraries.append(_compile(_zig_command(target), variant, folder / name))
    return libraries


def _zig_command(target: str) -> list[str]:
    """The command for zig's C compiler. Without a target it would tune to the building machine."""
    is_from_pip = importlib.util.find_spec("ziglang") is not None
    zig = [sys.executable, "-m", "ziglang"] if is_from_pip else ["zig"]
    return [*zig, "cc", "-target", target]


def _compile(compiler: list[str], variant: str, library: Path) -> Path:
    """Run a compiler's command to build one variant at the path ``library``, and return that."""
    command = [*compiler, *_FLAGS, *VARIANTS[variant], str(SOURCE), "-o", str(library), "-lm"]
    subprocess.run(command, check=True, capture_output=True)
    return library


if __name__ == "__main__":
    built = cross_compile(sys.argv[1], Path(sys.argv[2])) if len(sys.argv) > 1 else build()
    print("\n".join(map(str, built)) or "No kernels could be built, so NumPy will do their work.")
