"""A folder of slow work that is kept in the workspace, and done again only when its input changes."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from iron_mi.errors import InputError
from iron_mi.files import make_folder

__all__ = ["keep_folder", "never_replaced"]

_may_replace = ContextVar("may_replace", default=True)


@contextmanager
def never_replaced() -> Iterator[None]:
    """Meanwhile other input is refused, since a result depends on the folders as they are."""
    token = _may_replace.set(False)
    try:
        yield
    finally:
        _may_replace.reset(token)


def keep_folder(stamp: Path, wanted: bytes, content: str, fill: Callable[[Path], None], anew: bool = False) -> None:
    """Unless `stamp` holds `wanted`, have its folder filled anew. What was there stays until that has succeeded."""
    folder = stamp.parent
    if not anew and stamp.is_file() and stamp.read_bytes() == wanted:
        return
    if folder.exists() and not stamp.is_file():
        raise InputError(folder, f"is in the way of {content}", "Move it, or choose another -o.")
    if folder.exists() and not _may_replace.get():
        cause = f"holds {content} of a fit with other input or flags"
        raise InputError(folder, cause, "Give that fit's, choose another -o, or start afresh with --overwrite.")
    partial = folder.with_name(f".partial-{folder.name}")
    shutil.rmtree(partial, ignore_errors=True)
    make_folder(partial)
    try:
        fill(partial)
        (partial / stamp.name).write_bytes(wanted)
        shutil.rmtree(folder, ignore_errors=True)
        partial.rename(folder)
    except OSError as error:
        cause = f"{content} cannot be written ({error.strerror or error})"
        raise InputError(folder, cause, "Free some space, then run again.") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
