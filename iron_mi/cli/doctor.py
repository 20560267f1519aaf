"""`iron-mi doctor`: what is installed, and what to do about what is not."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version

_REQUIRED = "iron-mi", "mitsuba", "drjit", "torch", "pycolmap", "xatlas", "transformers"
_EXTRAS = {"rawpy": "raw", "pillow-heif": "heic", "av": "video", "viser": "view", "usd-core": "usd", "lpips": "lpips"}


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def doctor() -> int:
    """Show versions and back ends, and say what to install if a fit cannot run."""
    from iron_mi import backend
    from iron_mi.capture.options import DEFAULT_SEGMENTER
    from iron_mi.silhouettes.download import cached_folder

    rows = {"Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}"}
    rows |= {name: _version(name) or "missing; install iron-mi again" for name in _REQUIRED}
    rows["pycolmap"] = _version("pycolmap") or "not installed; only solving cameras needs it"
    rows |= {
        name: _version(name) or f"not installed; the optional extra [{extra}] adds it"
        for name, extra in _EXTRAS.items()
    }
    state = "is on this machine" if cached_folder(DEFAULT_SEGMENTER) else "will be downloaded on first use (156 MB)"
    rows["Segmenter"] = f"{DEFAULT_SEGMENTER} {state}"
    rows |= {variant: backend.obstacle(variant) or "usable" for variant in (backend.CUDA, backend.LLVM)}
    rows[backend.METAL] = backend.METAL_OBSTACLE
    rows["Cores"] = f"{backend.usable_cores()} usable of {os.cpu_count()}"
    for name, state in rows.items():
        print(f"{name:<14}{state}")
    usable = backend.available_variants()
    print(f"Ready: fits will use {usable[0]}." if usable else f"No back end is usable. {backend.llvm_remedy()}")
    return 0 if usable else 1
