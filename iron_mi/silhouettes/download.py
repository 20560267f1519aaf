"""Where the segmentation model's files are."""

from __future__ import annotations

from pathlib import Path

from iron_mi.capture.options import DEFAULT_SEGMENTER
from iron_mi.errors import InputError

FILES = "config.json", "model.safetensors"
REMEDY = f"Give --segmenter a SAM 2 model, such as {DEFAULT_SEGMENTER}, or a folder with its {' and '.join(FILES)}."


class UnavailableError(Exception):
    """The model is not on this machine and cannot be downloaded."""


def cached_folder(name: str) -> Path | None:
    """Where the model is, if no download is needed."""
    from huggingface_hub import try_to_load_from_cache

    if Path(name).is_dir():
        return Path(name)
    try:
        paths = [try_to_load_from_cache(name, file) for file in FILES]
    except ValueError:  # no repository has such a name
        raise InputError(name, "is neither a folder nor a model's name", REMEDY) from None
    return Path(str(paths[0])).parent if all(isinstance(path, str) for path in paths) else None


def download(name: str) -> Path:
    """The hub's client draws the progress bar, and keeps the files in its cache."""
    from huggingface_hub import hf_hub_download

    try:
        paths = [hf_hub_download(name, file) for file in FILES]
    except Exception as error:  # the client passes on those of its HTTP library, which changes between versions
        if name != DEFAULT_SEGMENTER and getattr(getattr(error, "response", None), "status_code", 0) in (401, 403, 404):
            raise InputError(name, "is neither a folder nor a model that can be downloaded", REMEDY) from error
        raise UnavailableError(str(error).strip().partition("\n")[0] or type(error).__name__) from error
    return Path(paths[0]).parent
