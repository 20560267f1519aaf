"""A fit's whole state in one safetensors file."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from iron_mi.errors import InputError
from iron_mi.fields.model import Model
from iron_mi.fields.storage import added_after_version_1
from iron_mi.files import replacing
from iron_mi.training.optim.optimiser import Optimiser

VERSION = "2"
MODEL_WEIGHTS = "weights.model."
LARGE, ROW = 1 << 16, 16
"""In floats. A fit meets only the cells near its surface, so the rows of large tensors that are zero are left out."""


def _live_tensors(optimiser: Optimiser) -> dict[str, Tensor]:
    """Every tensor that training changes, sharing its memory."""
    problem = optimiser.problem
    parts = {"weights": problem.state_dict(), "errors": problem.errors.state()}
    parts |= {f"grid_adam.{name}": adam.state() for name, adam in optimiser.grids.items()}
    for name, weights in problem.named_parameters():
        if weights in optimiser.moments:
            parts[f"adam.{name}"] = optimiser.moments[weights]._asdict()
    return {f"{part}.{name}": tensor for part, tensors in parts.items() for name, tensor in tensors.items()}


def _stored(name: str, tensor: Tensor) -> dict[str, Tensor]:
    if tensor.dtype != torch.float32 or tensor.numel() < LARGE or tensor.numel() % ROW:
        return {name: tensor}
    rows = tensor.view(-1, ROW)
    kept = rows.view(torch.int64).any(1).nonzero().flatten()
    return {name: rows.index_select(0, kept), f"{name}.rows": kept, f"{name}.shape": kept.new_tensor(tensor.shape)}


def _read_into(tensor: Tensor, file: Any, name: str) -> None:
    stored, sparse = file.get_tensor(name), f"{name}.rows" in file.keys()  # noqa: SIM118
    shape = tuple(file.get_tensor(f"{name}.shape").tolist() if sparse else stored.shape)
    if shape != tensor.shape:
        raise ValueError(f"{name} has the shape {shape}, not {tuple(tensor.shape)}")
    if sparse:
        tensor.zero_().view(-1, ROW)[file.get_tensor(f"{name}.rows")] = stored.to(tensor.device)
    else:
        tensor.copy_(stored)


def read_model(model: Model, file: Any) -> None:
    """From a checkpoint of any version that safetensors has opened."""
    stored = set(file.keys())
    for name, tensor in model.state_dict().items():
        if MODEL_WEIGHTS + name in stored or not added_after_version_1(name):
            _read_into(tensor, file, MODEL_WEIGHTS + name)


def save_checkpoint(path: Path, optimiser: Optimiser, position: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    for name, tensor in _live_tensors(optimiser).items():
        tensors |= _stored(name, tensor.cpu().contiguous())
    with replacing(path) as partial:
        try:
            save_file(tensors, partial, {"version": VERSION, "position": json.dumps(position)})
        except SafetensorError as error:  # how safetensors reports a full disk
            raise OSError(str(error)) from error


def _load_version_1(file: Any, optimiser: Optimiser) -> dict[str, Any]:
    """The model, the cameras and the errors carry over. The room and Adam's moments are learned again."""
    problem, position = optimiser.problem, json.loads(file.metadata()["position"])
    read_model(problem.model, file)
    for name, tensor in _live_tensors(optimiser).items():
        if name.startswith(("weights.rig.", "weights.log_sharpness", "errors.")):
            _read_into(tensor, file, name)
    problem.rig.log_exposure.sub_(problem.rig.stated_exposure)
    return position | {"step": position["step"] - position["step"] % problem.settings.round_steps}


def load_checkpoint(path: Path, optimiser: Optimiser) -> dict[str, Any]:
    """Put the optimiser and its problem in the saved state, and return the position saved with it."""
    try:
        with safe_open(path, "pt") as file, torch.no_grad():
            metadata = file.metadata()
            if metadata["version"] == "1":
                return _load_version_1(file, optimiser)
            if metadata["version"] != VERSION:
                raise ValueError(f"it has version {metadata['version']}")
            for name, tensor in _live_tensors(optimiser).items():
                _read_into(tensor, file, name)
            return json.loads(metadata["position"])
    except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        cause = f"the checkpoint cannot be read ({error})"
        raise InputError(path, cause, "Start afresh with --overwrite.") from error
