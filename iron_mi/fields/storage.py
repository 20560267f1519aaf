"""The reconstruction file: safetensors with JSON metadata, as docs/formats.md describes it."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from iron_mi.errors import InputError
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.model import Model
from iron_mi.files import write_atomically

FORMAT = "iron-mi reconstruction"
VERSION = 1
FILE_NAME = "reconstruction.safetensors"

MAX_BYTES = 2 << 30
MAX_LEVELS, MAX_RESOLUTION, MAX_ROWS, MAX_HIDDEN = 16, 4096, 1 << 25, 256
_REMEDY = "Copy the file again, or repeat `iron-mi fit`."


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    frame = {"centre": model.centre.tolist(), "radius": float(model.radius)}
    parts = {"config": asdict(model.config), "frame": frame, "notes": model.notes}
    metadata = {"format": FORMAT, "version": str(VERSION)} | {k: json.dumps(v) for k, v in parts.items()}
    weights = {name: tensor.detach().cpu().contiguous() for name, tensor in model.state_dict().items()}
    write_atomically(Path(path), save(weights, metadata))


def load_model(path: str | os.PathLike[str]) -> Model:
    path = Path(path)
    if not path.is_file():
        raise InputError(path, "there is no such reconstruction", f"Give the {FILE_NAME} of a finished fit.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(path, f"it is larger than the limit of {MAX_BYTES >> 30} GiB", _REMEDY)
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_version(path, metadata)
            config = _config(json.loads(metadata["config"]))
            with torch.device("meta"):  # compare sizes before allocating any
                wanted = {name: list(tensor.shape) for name, tensor in Model(config).state_dict().items()}
            if wanted != {name: file.get_slice(name).get_shape() for name in file.keys()}:  # noqa: SIM118
                raise ValueError("its weights do not have the sizes that it declares")
            with torch.random.fork_rng(devices=[]):
                model = Model(config)
            model.load_state_dict({name: file.get_tensor(name) for name in wanted})
        if not all(math.isfinite(weights.detach().sum()) for weights in model.parameters()):
            raise ValueError("some weights are not finite")
        frame, model.notes = json.loads(metadata["frame"]), dict(json.loads(metadata["notes"]))
        model.centre, model.radius = np.array(frame["centre"], float).reshape(3), float(frame["radius"])
        if not (np.isfinite(model.centre).all() and 0 < model.radius < math.inf):
            raise ValueError("its bounds are not a sphere")
    except InputError:
        raise
    except (
        SafetensorError,
        OSError,
        KeyError,
        TypeError,
        ValueError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(path, f"it is not a whole reconstruction ({error})", _REMEDY) from error
    return model


def _check_version(path: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise InputError(path, "iron-mi did not write it as a reconstruction", f"Give a fit's {FILE_NAME}.")
    if (version := int(metadata["version"])) > VERSION:
        cause = f"it has format version {version}, and this iron-mi reads up to version {VERSION}"
        raise InputError(path, cause, "Upgrade iron-mi.")


def _config(stored: dict[str, Any]) -> FieldConfig:
    values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in dict(stored).items()}
    config = FieldConfig(**values)

    def require(name: str, value: Any, limit: int) -> None:
        if type(value) is not int or not 1 <= value <= limit:
            raise ValueError(f"it declares {value!r:.20} {name}, outside 1 to {limit}")

    for levels in config.sdf_levels, config.material_levels:
        require("levels", len(levels), MAX_LEVELS)
        for resolution in levels:
            require("cells", resolution, MAX_RESOLUTION)
    for rows in config.sdf_rows, config.material_rows:
        require("rows", rows, MAX_ROWS)
        if rows & (rows - 1) or rows < 16:
            raise ValueError(f"it declares {rows} rows, which is not a power of two from 16")
    require("hidden units", config.hidden, MAX_HIDDEN)
    if config.kind not in ("grid", "paper") or not 0 < config.initial_radius <= 1:
        raise ValueError("its kind of network or its initial sphere is unknown")
    return config
