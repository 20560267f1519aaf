"""Telling that a command ran out of memory, which each library reports in its own way, and what to do then."""

from __future__ import annotations

import errno
import re

_SIGNS = re.compile(
    r"out of memory"  # Dr.Jit, Embree, LLVM and CUDA
    r"|(can't|cannot|could not|unable to|failed to) allocate|not enough memory"  # torch on a CPU, and the codecs
    r"|bad.alloc"  # C++
    r"|can't start new thread|failed to map segment",  # no room for a stack, or for a library
    re.IGNORECASE,
)
_SMALLER = {
    "fit": "Lower --max-pixels or use --preset draft, with --overwrite. Or free some memory, and resume.",
    "export": "Lower --texture-size or --faces, or free some memory.",
    "render": "Lower --spp or --size, or free some memory.",
    "synth": "Lower --spp or --size, or free some memory.",
    "inspect": "Lower --max-pixels or --threads, or free some memory.",
}


def is_out_of_memory(error: BaseException | None) -> bool:
    """Dr.Jit and Mitsuba wrap the errors of what they call, so the causes count too."""
    while error is not None:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
            return True
        if isinstance(error, RuntimeError | ImportError) and _SIGNS.search(str(error)):
            return True
        error = error.__cause__
    return False


def memory_remedy(command: str) -> str:
    return _SMALLER.get(command, "Free some memory, or lower --threads.")
