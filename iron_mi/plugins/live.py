"""How an integrator gives the fields' own output to a BSDF, through whatever stock BSDFs wrap that."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet

import drjit as dr

LIVE: ContextVar[tuple[Any, Any] | None] = ContextVar("live_materials", default=None)
"""While a flash integrator shades: the neural shape and its shading, or two Nones for stock shapes."""
IN_TORCH: WeakSet[Any] = WeakSet()
"""The materials of the BSDFs that call a torch module themselves."""


@contextmanager
def live_materials(shape: Any, shading: Any) -> Iterator[None]:
    """Meanwhile, BSDFs that wear a neural shape's fields take `shading` from them instead of their baked copy.

    While any BSDF has a module of its own, calls are evaluated, since torch cannot run in a symbolic one.
    """
    evaluated = bool(IN_TORCH) and not dr.flag(dr.JitFlag.SymbolicScope)
    token = LIVE.set((shape, shading))
    try:
        with dr.scoped_set_flag(dr.JitFlag.SymbolicCalls, False) if evaluated else nullcontext():
            yield
    finally:
        LIVE.reset(token)
