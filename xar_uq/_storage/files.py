"""Read and write a model's bytes: a path that is replaced atomically, or a binary file object."""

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


def name_of(file: File) -> str:
    if isinstance(file, str | os.PathLike):
        return os.fspath(file)
    name = getattr(file, "name", None)
    return name if isinstance(name, str) else "the file object"


def _path(file: File, call: str, mode: str) -> Path | None:
    """The local path, or None for a file object."""
    if not isinstance(file, str | os.PathLike):
        if not hasattr(file, "read" if mode == "rb" else "write"):
            raise ValueError(
                f"Expected a path or a binary file object, not {type(file).__name__}. "
                "Wrap bytes in io.BytesIO."
            )
        return None
    if _URL.match(name := os.fspath(file)):
        raise ValueError(
            f"{name!r} is a URL, and only local paths are opened. Pass a file object: "
            f"with fsspec.open(url, {mode!r}) as file: {call}(file)."
        )
    return Path(file).expanduser()


def _not_binary(mode: str) -> ValueError:
    return ValueError(f"The file object is open for text. Open it in binary mode, {mode!r}.")


def read(file: File, limit: int) -> bytes:
    """The content, unless it has more bytes than the limit."""
    path, parts, size = _path(file, "xar_uq.load", "rb"), [], 0
    too_large = f"{name_of(file)} is no xar_uq model: it exceeds the limit of {limit:,} bytes."
    if path and path.stat().st_size > limit:
        raise ValueError(too_large)
    with path.open("rb") if path else contextlib.nullcontext(file) as source:
        try:
            while part := source.read(2**24):  # type: ignore[union-attr]
                parts.append(part)
                if (size := size + len(part)) > limit:
                    raise ValueError(too_large)
            return b"".join(parts)
        except (TypeError, UnicodeError):
            raise _not_binary("rb") from None


def write(file: File, content: bytes) -> None:
    if path := _path(file, "model.save", "wb"):
        _replace(path.resolve(), content)  # through a link, not over it
        return
    try:
        while content:  # an unbuffered file may take only a part
            content = content[file.write(content) or len(content) :]  # type: ignore[union-attr]
    except TypeError:
        raise _not_binary("wb") from None


def _replace(path: Path, content: bytes) -> None:
    """Write beside the target, flush to disk, then rename over it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist.")
    old = _replaceable(path)
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")
    # The draft of an existing file is private until it has that file's owner and mode.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_access(old, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _replaceable(path: Path) -> os.stat_result | None:
    """The status of what is there, if anything. A rename alone would replace anything."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(errno.EISDIR, "Cannot save over a folder; name a file", str(path))
    if not stat.S_ISREG(old.st_mode):
        raise ValueError(
            f"{path} is not a regular file, so it is not replaced. To write to a pipe or a "
            "device, open it and pass the file object."
        )
    if not old.st_mode & 0o222 or not os.access(path, os.W_OK):
        advice = "The file is read-only; make it writable, or save under another name"
        raise PermissionError(errno.EACCES, advice, str(path))
    return old


def _copy_access(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(draft, *owner)
        if draft.stat().st_gid != old.st_gid:  # another group gets no more than anyone had
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    draft.chmod(mode)
