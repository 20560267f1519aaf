"""Registers the plugins with every variant, and imports each (and torch) only when it is first used."""

from __future__ import annotations

import importlib
import sys
import threading
from functools import partial
from typing import Any

import mitsuba as mi

from iron_mi.backend import default_threads, require_jit_rgb, spare_garbage_while_tracing

PLUGINS = {
    "neural_sdf": ("shape", "iron_mi.plugins.neural_sdf", "NeuralSDF"),
    "neural_roughplastic": ("bsdf", "iron_mi.plugins.neural_roughplastic", "NeuralRoughPlastic"),
    "pinhole": ("sensor", "iron_mi.plugins.pinhole", "Pinhole"),
    "flash": ("integrator", "iron_mi.integrators.flash", "Flash"),
    "flash_volume": ("integrator", "iron_mi.integrators.flash_volume", "FlashVolume"),
}

_classes: dict[tuple[str, str], Any] = {}
_importing = threading.RLock()  # Mitsuba builds plugins on several threads


def _create(name: str, props: mi.Properties) -> Any:
    require_jit_rgb(name)
    _, path, class_name = PLUGINS[name]
    with _importing:
        spare_garbage_while_tracing()
        if (name, mi.variant()) not in _classes:
            # Each variant has its own base classes, so the module has to run again.
            module = importlib.reload(sys.modules[path]) if path in sys.modules else importlib.import_module(path)
            _classes[name, mi.variant()] = getattr(module, class_name)
    return _classes[name, mi.variant()](props)


def _register(*_: object) -> None:
    for name, (kind, _path, _class) in PLUGINS.items():
        getattr(mi, f"register_{kind}")(name, partial(_create, name))


def install() -> None:
    default_threads()  # now, before a plugin or the user loads torch
    mi.detail.add_variant_callback(_register)
    if mi.variant() is not None:
        _register()
