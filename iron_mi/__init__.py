"""Flash photographs in, a mesh with relightable materials out. Importing this registers the plugins."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from iron_mi import registry
from iron_mi.errors import BackendError, FitError, InputError, IronError

if TYPE_CHECKING:
    from iron_mi.capture import Camera, CaptureOptions, read_capture
    from iron_mi.evaluation.scores import evaluate
    from iron_mi.fitting import fit
    from iron_mi.plugins.cameras import sensor_dict
    from iron_mi.plugins.module_bsdf import bsdf_dict
    from iron_mi.reconstruction import Reconstruction, from_modules, load

__all__ = [
    "BackendError",
    "Camera",
    "CaptureOptions",
    "FitError",
    "InputError",
    "IronError",
    "Reconstruction",
    "bsdf_dict",
    "evaluate",
    "fit",
    "from_modules",
    "load",
    "read_capture",
    "sensor_dict",
]

_HOMES = {
    "Camera": "capture",
    "CaptureOptions": "capture",
    "read_capture": "capture",
    "evaluate": "evaluation.scores",
    "fit": "fitting",
    "Reconstruction": "reconstruction",
    "from_modules": "reconstruction",
    "load": "reconstruction",
    "sensor_dict": "plugins.cameras",
    "bsdf_dict": "plugins.module_bsdf",
}

registry.install()


def __getattr__(name: str) -> Any:
    """Import torch and the rest on first use, so that `iron-mi --help` is quick."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
