"""How an integrator gives the fields' own output to a BSDF, through whatever stock BSDFs wrap that."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

LIVE: ContextVar[tuple[Any, Any]] = ContextVar("live_materials", default=(None, None))


@contextmanager
def live_materials(shape: Any, shading: Any) -> Iterator[None]:
    """Meanwhile, BSDFs that wear a neural shape's fields take `shading` from them instead of their baked copy."""
    token = LIVE.set((shape, shading))
    try:
        yield
    finally:
        LIVE.reset(token)
