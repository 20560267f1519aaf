"""What the worker tells its parent while it works, as lines of JSON."""

from __future__ import annotations

import json
from collections.abc import Callable

__all__ = ["stage", "tell"]


def stage(activity: str) -> Callable[[float], None]:
    return lambda done: tell(activity=activity, fraction=done)


def tell(**news: object) -> None:
    print(json.dumps(news), flush=True)
