"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import tyro

from iron_mi.errors import InputError

Output = Annotated[Path, tyro.conf.arg(aliases=["-o"])]
OptionalOutput = Annotated[Path | None, tyro.conf.arg(aliases=["-o"])]
MoreInputs = Annotated[
    tyro.conf.Positional[tuple[Path, ...]],
    tyro.conf.arg(
        metavar="[INPUT ...]",
        help="More videos, photographs or folders of them, in shooting order.",
        help_behavior_hint="",
    ),
]
Variant = Annotated[
    Literal["auto", "cuda_ad_rgb", "llvm_ad_rgb"],
    tyro.conf.arg(help="Mitsuba's variant: auto takes the GPU if it can trace rays, and llvm_ad_rgb is the CPU."),
]
Threads = Annotated[int | None, tyro.conf.arg(help="Use at most this many. Default: the cores that may be used.")]
MAX_THREADS = 4096


def start(threads: int | None, variant: str) -> None:
    from iron_mi.backend import activate, usable_cores

    require_range("--threads", threads, 1, MAX_THREADS)
    if threads is None and usable_cores() == 1:
        threads = 1  # the library leaves Dr.Jit two, for its users' own EXR files
    activate(threads, None if variant == "auto" else variant)


def require_range(flag: str, value: int | None, low: int, high: int) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(flag, f"{value} is out of range", f"Give {low} to {high}.")
