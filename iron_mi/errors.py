"""The errors that iron-mi raises on purpose."""

from __future__ import annotations

import os


class IronError(Exception):
    """Base of every error whose message is meant for the user as it stands."""


class InputError(IronError, ValueError):
    """Bad input or usage: one line that names the file, the cause and the remedy."""

    def __init__(self, source: str | os.PathLike[str], cause: str, remedy: str) -> None:
        self.source, self.cause, self.remedy = os.fspath(source), cause, remedy
        super().__init__(" ".join(f"{self.source}: {cause.rstrip('. ')}. {remedy}".splitlines()))


class BackendError(IronError, RuntimeError):
    """Neither CUDA nor a working LLVM is available, or the Mitsuba variant is unsupported."""


class FitError(IronError, RuntimeError):
    """The fit broke down and could not recover."""
