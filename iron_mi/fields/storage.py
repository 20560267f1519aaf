"""The reconstruction file: safetensors with JSON metadata, as docs/formats.md describes it."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save
from torch.overrides import TorchFunctionMode

from iron_mi.errors import InputError
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.model import Model
from iron_mi.fields.packing import EXACT_VALUES, Packed, exact_rows, fits, pack, unpack
from iron_mi.fields.stored_config import config_from_json
from iron_mi.files import write_atomically

FORMAT = "iron-mi reconstruction"
VERSION = 3
FILE_NAME = "reconstruction.safetensors"

MAX_BYTES = 2 << 30
"""Of a file, and of the weights that it unpacks to."""
SDF_STEP = 2.0**-10
"""In cells of each level. It tilts a normal by about 0.01°."""
MATERIAL_STEP = 2.0**-8
"""0.4% of a colour, and half a step of an 8-bit normal map."""
PACKED_BYTES, BYTES_A_VALUE = 23e6, 0.6
"""The steps double until the tables fit in the larger of these. The second matters only beyond `default`'s sizes."""
_REMEDY = "Copy the file again, or repeat `iron-mi fit`."


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    if not _is_finite(model):
        raise InputError(path, "the model to be saved has weights that are not finite", "Train it at a lower rate.")
    weights = _arrays(model)
    for name, packed in _packed_tables(model, weights).items():
        del weights[name]
        weights |= {f"{name}.{part}": array for part, array in packed._asdict().items()}
    write_atomically(Path(path), save(weights, _metadata(model)))


def fingerprint(model: Model) -> int:
    """Changes with any weight and with the frame, however they were edited."""
    checksum = 0
    for array in model.unit_to_frame, *_arrays(model).values():
        checksum = imagecodecs.zlibng_crc32(array.reshape(-1).view(np.uint8), checksum)  # type: ignore[arg-type]
    return checksum


def may_lack(name: str, version: int) -> bool:
    """Whether weights of a format version may lack this tensor, which then keeps its initial value."""
    if name == "materials.unlit":
        return True
    if version == 1:
        return name.startswith("lighting.") or name == "sdf.floor"
    return version == 2 and name == "lighting.room"


def load_model(path: str | os.PathLike[str]) -> Model:
    path = Path(path)
    if not path.is_file():
        raise InputError(path, "there is no such reconstruction", f"Give the {FILE_NAME} of a finished fit.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(path, f"it is larger than the limit of {MAX_BYTES >> 30} GiB", _REMEDY)
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            version, config = _version(path, metadata), config_from_json(json.loads(metadata["config"]))
            with torch.random.fork_rng(devices=[]):
                with _WithoutTables():  # compare sizes before allocating any
                    skeleton = Model(config)
                _check_sizes(skeleton, file, version)
                model = Model(config)
            _read_weights(model, file)
        if model.detail is not None:
            model.detail.check()
        if not _is_finite(model):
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


class _WithoutTables(TorchFunctionMode):
    """Gives large new tensors a shape but no memory. Arithmetic on the meta device would import torch's compiler."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.zeros, torch.ones, torch.empty, torch.full):
            skeleton = func(*args, **kwargs | {"device": "meta"})
            if skeleton.numel() > EXACT_VALUES:
                return skeleton
        return func(*args, **kwargs)


def _metadata(model: Model) -> dict[str, str]:
    frame = {"centre": model.centre.tolist(), "radius": float(model.radius)}
    parts = {"config": asdict(model.config), "frame": frame, "notes": model.notes}
    return {"format": FORMAT, "version": str(VERSION)} | {key: json.dumps(part) for key, part in parts.items()}


def _arrays(model: Model) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().contiguous().numpy() for name, tensor in model.state_dict().items()}


def _grids(model: Model) -> dict[str, GridEncoding]:
    """By the names of their tables."""
    return {f"{name}.table": part for name, part in model.named_modules() if isinstance(part, GridEncoding)}


def _is_finite(model: Model) -> bool:
    """A buffer may be infinite, as a cut that is nowhere is."""
    bounded = all(math.isfinite(weights.detach().sum()) for weights in model.parameters())
    return bounded and not any(values.isnan().any() for values in model.buffers())


def _packed_tables(model: Model, weights: dict[str, np.ndarray]) -> dict[str, Packed]:
    exact = {name: rows for name, grid in _grids(model).items() if (rows := exact_rows(grid)) < len(grid.table)}
    steps = {name: SDF_STEP if name.startswith("sdf.") else MATERIAL_STEP for name in exact}
    allowed = max(PACKED_BYTES, BYTES_A_VALUE * sum(weights[name].size for name in exact))
    while True:
        tables = {name: pack(weights[name], exact[name], step) for name, step in steps.items()}
        if sum(packed.size for packed in tables.values()) <= allowed:
            return tables
        steps = {name: 2 * step for name, step in steps.items()}


def _version(path: Path, metadata: dict[str, str]) -> int:
    if metadata.get("format") != FORMAT:
        raise InputError(path, "iron-mi did not write it as a reconstruction", f"Give a fit's {FILE_NAME}.")
    if (version := int(metadata["version"])) > VERSION:
        cause = f"it has format version {version}, and this iron-mi reads up to version {VERSION}"
        raise InputError(path, cause, "Upgrade iron-mi.")
    return version


def _check_sizes(model: Model, file: Any, version: int) -> None:
    stored = {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
    wanted, packable = model.state_dict(), _grids(model) if version > 1 else {}

    def claim(name: str, shape: list[int]) -> bool:
        if name in stored:
            return stored.pop(name) == shape
        if name in packable:
            return fits([stored.pop(f"{name}.{part}", []) for part in Packed._fields], *shape)
        return may_lack(name, version)

    if not all(claim(name, list(tensor.shape)) for name, tensor in wanted.items()) or stored:
        raise ValueError("its weights do not have the sizes that it declares")
    if sum(tensor.nbytes for tensor in wanted.values()) > MAX_BYTES:
        raise ValueError(f"its weights would take more than the limit of {MAX_BYTES >> 30} GiB")


def _read_weights(model: Model, file: Any) -> None:
    stored = set(file.keys())
    for name, tensor in model.state_dict().items():
        if name in stored:
            tensor.copy_(file.get_tensor(name))
        elif f"{name}.codes" in stored:
            unpack(Packed(*(file.get_tensor(f"{name}.{part}").numpy() for part in Packed._fields)), tensor.numpy())
