"""Passing a model in memory to `neural_sdf`: plugin parameters cannot hold Python objects."""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

from iron_mi.errors import InputError
from iron_mi.fields.model import Model

_models: WeakValueDictionary[int, Model] = WeakValueDictionary()


def shape_dict(model: Model, **parameters: Any) -> dict[str, Any]:
    """A `neural_sdf` that will share `model`, which must outlive the loading."""
    _models[id(model)] = model
    return {"type": "neural_sdf", "model_handle": id(model), **parameters}


def model_of(handle: int) -> Model:
    if handle not in _models:
        raise InputError("neural_sdf", "model_handle names no model in memory", "Give a filename instead.")
    return _models[handle]
