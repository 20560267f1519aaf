"""Keeping Python's garbage collector from freeing what Dr.Jit is using."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import drjit as dr

_spared: list[list[object]] = []


@contextmanager
def without_collection() -> Iterator[None]:
    """On every thread."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def spare_garbage_while_tracing() -> None:
    """From now on, a collection that starts inside a symbolic call or loop frees nothing.

    Dr.Jit traces a call such as `bsdf.eval` on every BSDF alive, by bare pointers, even one that only garbage holds.
    A plugin's Python code can start a collection, which would free that plugin, or its wrapper, in mid-call.
    """
    if _spare not in gc.callbacks:
        gc.callbacks.append(_spare)


def _spare(phase: str, collection: dict[str, int]) -> None:
    """A collection cannot be called off, but what is held here is no garbage to it."""
    _spared.clear()
    if phase == "start" and dr.flag(dr.JitFlag.SymbolicScope):
        _spared.extend(gc.get_objects(generation) for generation in range(collection["generation"] + 1))
