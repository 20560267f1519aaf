"""Writing files so that a kill or a full disk never leaves half of one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from iron_mi.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write instead of `path`, which it replaces once it is whole and on the disk."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        cause = f"it cannot be written ({error.strerror or error})"
        raise InputError(path, cause, "Free some space or mend the permissions, then run again.") from error
    finally:
        if partial.exists():
            partial.unlink()


def stamp(path: Path) -> tuple[int, int] | None:
    """What changes when a file is written again. None if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def write_atomically(path: Path, content: bytes | str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def make_folder(folder: Path) -> None:
    """Create an output folder, and refuse now if nothing could be written to it later."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".partial-probe-{os.getpid()}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        cause = f"the output folder cannot be written ({error.strerror})"
        raise InputError(folder, cause, "Choose another with -o.") from error
