"""Passing Python objects to plugins, whose parameters cannot hold them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from iron_mi.errors import InputError
from iron_mi.fields.model import Model
from iron_mi.kernels.fields import FusedFields

_objects: WeakValueDictionary[int, Any] = WeakValueDictionary()


@dataclass(frozen=True)
class InFit:
    """What a fit gives its own shape, which then lies in the unit ball instead of the input's frame."""

    fields: FusedFields | None
    """Whose gradients the fit collects itself. None crosses by `dr.wrap`."""
    base_damping: float
    """As in `Plastic`."""


class _Holding(int):
    held: Any


def holding(value: Any) -> int:
    """A handle that keeps its object alive, so that a plugin's dict may outlive whoever made it."""
    handle = _Holding(id(value))
    handle.held = _objects[id(value)] = value
    return handle


def shape_dict(model: Model, fit: InFit | None = None, /, **parameters: Any) -> dict[str, Any]:
    """A `neural_sdf` that will share `model` and `fit`, which must outlive the loading."""
    handles = {"model_handle": model} | ({"fit_handle": fit} if fit else {})
    _objects.update({id(value): value for value in handles.values()})
    return {"type": "neural_sdf", **{name: id(value) for name, value in handles.items()}, **parameters}


def object_of(handle: int, plugin: str = "neural_sdf") -> Any:
    if handle not in _objects:
        raise InputError(plugin, "its handle names no model in memory", "Give a filename instead.")
    return _objects[handle]
