"""Read and write the bytes of a saved model, at a local path or in a binary file object.

A path is replaced atomically, so a save that fails leaves the old file whole.
"""

import contextlib
import errno
import os
import re
import secrets
import stat
from pathlib import Path
from typing import IO, TypeAlias

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+:/")  # Path("s3://…") keeps only one slash
_BYTES_PER_READ = 2**24
_ANY_WRITE_PERMISSION = 0o222


def name_of(file: File) -> str:
    """Name a path or a file object for a message."""
    if isinstance(file, str | os.PathLike):
        return os.fspath(file)
    name = getattr(file, "name", None)
    return name if isinstance(name, str) else "the file object"


def _local_path(file: File, caller: str, mode: str) -> Path | None:
    """Return the local path, or None for a file object. Refuse a URL and anything else.

    ``caller`` names the public function, for the message. ``mode`` is "rb" or "wb".
    """
    if not isinstance(file, str | os.PathLike):
        if not hasattr(file, "read" if mode == "rb" else "write"):
            raise ValueError(
                f"Expected a path or a binary file object, not {type(file).__name__}. "
                "Wrap bytes in io.BytesIO."
            )
        return None
    name = os.fspath(file)
    if _URL.match(name):
        raise ValueError(
            f"{name!r} is a URL, and only local paths are opened. Pass a file object: "
            f"with fsspec.open(url, {mode!r}) as file: {caller}(file)."
        )
    return Path(file).expanduser()


def _text_mode_error(mode: str) -> ValueError:
    return ValueError(f"The file object is open for text. Open it in binary mode, {mode!r}.")


def read(file: File, limit: int) -> bytes:
    """Read a whole file, or raise a ValueError if it has more than ``limit`` bytes."""
    path = _local_path(file, "xar_uq.load", "rb")
    too_large = f"{name_of(file)} is no xar_uq model: it exceeds the limit of {limit:,} bytes."
    if path and path.stat().st_size > limit:
        raise ValueError(too_large)
    # A stream's size is not known beforehand, so it is counted as it is read.
    parts = []
    size = 0
    with path.open("rb") if path else contextlib.nullcontext(file) as source:
        try:
            while part := source.read(_BYTES_PER_READ):  # type: ignore[union-attr]
                parts.append(part)
                size += len(part)
                if size > limit:
                    raise ValueError(too_large)
            return b"".join(parts)
        except (TypeError, UnicodeError):
            raise _text_mode_error("rb") from None


def write(file: File, content: bytes) -> None:
    """Replace the file at a path, or write to a file object at its current offset."""
    path = _local_path(file, "model.save", "wb")
    if path:
        _replace_atomically(path.resolve(), content)  # through a link, not over it
        return
    try:
        # An unbuffered file may take only a part. One that gives no count has taken it all.
        while content:
            written = file.write(content) or len(content)  # type: ignore[union-attr]
            content = content[written:]
    except TypeError:
        raise _text_mode_error("wb") from None


def _replace_atomically(path: Path, content: bytes) -> None:
    """Write a temporary file beside the path, flush it to disk, and rename it over the path."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist.")
    old_status = _status_if_replaceable(path)
    temporary = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")
    # The replacement of an existing file is private until it has that file's owner and mode.
    mode = 0o666 if old_status is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old_status is not None:
                _copy_permissions(old_status, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _status_if_replaceable(path: Path) -> os.stat_result | None:
    """Return the status of the writable, regular file at a path, or None if nothing is there.

    Anything else raises, since a rename alone would replace even a device or a read-only file.
    """
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, "Cannot save over a folder; name a file", str(path))
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(
            f"{path} is not a regular file, so it is not replaced. To write to a pipe or a "
            "device, open it and pass the file object."
        )
    if not status.st_mode & _ANY_WRITE_PERMISSION or not os.access(path, os.W_OK):
        advice = "The file is read-only; make it writable, or save under another name"
        raise PermissionError(errno.EACCES, advice, str(path))
    return status


def _copy_permissions(old_status: os.stat_result, new_file: Path) -> None:
    """Give a new file an old file's group, owner and mode, as far as the system allows."""
    mode = stat.S_IMODE(old_status.st_mode)
    if hasattr(os, "chown"):
        # Each is tried alone, since a user may be allowed to set the group but not the owner.
        with contextlib.suppress(OSError):
            os.chown(new_file, -1, old_status.st_gid)
        with contextlib.suppress(OSError):
            os.chown(new_file, old_status.st_uid, -1)
        if new_file.stat().st_gid != old_status.st_gid:
            # Another group gets no more rights than everyone had.
            everyone_as_group = (mode & stat.S_IRWXO) << 3
            mode &= ~stat.S_IRWXG | everyone_as_group
    new_file.chmod(mode)
