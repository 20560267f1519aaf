"""A fit's whole state in one safetensors file."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from iron_mi.errors import InputError
from iron_mi.fields.model import Model
from iron_mi.fields.storage import may_lack
from iron_mi.files import replacing
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.scene.problem import Problem
from iron_mi.training.trainer import Position

VERSION = "3"
MODEL_WEIGHTS = "weights.model."
STORED_NAMES = {
    "background": "room", "per_view": "of_view", "shared": "with_camera", "texture": "sheet", "brdf": "finish",
    "colour_scale": "level", "fixed_exposure": "steady_exposure", "initial_flash": "surveyed_flash",
    "median_pixel": "usual_pixel", "concavity_velocity": "carving",
    "stereo_points": "matched", "free_points": "cleared", "scheduled": "stocktaking",
}  # fmt: skip
"""The parts of keys that differ from the attributes' names."""
STORED_GRIDS = {"per_view": "room", "shared": "backdrop"}
SURROUNDINGS = "weights.support.", "adam.support.", "grid_adam.support.", "grid_adam.room.", "grid_adam.backdrop."
ROOM = (
    "weights.model.lighting.room",
    "weights.room_light.",
    "adam.room_light.",
    "weights.rig.fired",
    "weights.flash_share",
)
"""Version 3 added these."""
OPTIONAL = "weights.rig.log_zoom", "adam.rig.log_zoom", "weights.is_lined", "weights.model.materials.unlit"
"""A checkpoint of any version may lack these."""
FAINTEST_ROOM = 1e-3
LARGE, ROW = 1 << 16, 16
"""In floats. A fit meets only the cells near its surface, so the rows of large tensors that are zero are left out."""


def _key(name: str) -> str:
    return ".".join(STORED_NAMES.get(part, part) for part in name.split("."))


def _live_tensors(optimiser: Optimiser) -> dict[str, Tensor]:
    """Every tensor that training changes, sharing its memory."""
    problem = optimiser.problem
    parts = {"weights": problem.state_dict(), "errors": problem.errors.state()}
    parts |= {f"grid_adam.{STORED_GRIDS.get(name, name)}": adam.state() for name, adam in optimiser.grids.items()}
    for name, weights in problem.named_parameters():
        if weights in optimiser.moments:
            parts[f"adam.{name}"] = optimiser.moments[weights]._asdict()
    return {_key(f"{part}.{name}"): tensor for part, tensors in parts.items() for name, tensor in tensors.items()}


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
        if MODEL_WEIGHTS + name in stored or not may_lack(name, 1):
            _read_into(tensor, file, MODEL_WEIGHTS + name)


def _read_version_1(file: Any, optimiser: Optimiser) -> None:
    """The model, the cameras and the errors carry over. The background and Adam's moments are learned again."""
    problem = optimiser.problem
    read_model(problem.model, file)
    for name, tensor in _live_tensors(optimiser).items():
        if name.startswith(("weights.rig.", "weights.log_sharpness", "errors.")) and not name.startswith(
            ROOM + OPTIONAL
        ):
            _read_into(tensor, file, name)
    problem.rig.log_exposure.sub_(problem.rig.stated_exposure)


def _restore_room(problem: Problem) -> None:
    """Earlier versions have only the room's irradiance, whose mean carries over."""
    room, lighting = problem.room_light, problem.model.lighting
    if room is not None and not lighting.has_room:
        room.make_even(lighting.ambient[0].mean().clamp(min=FAINTEST_ROOM) / math.pi, lighting)
    elif room is not None:
        room.write(lighting)


@dataclass(frozen=True)
class CheckpointFile:
    path: Path

    def save(self, optimiser: Optimiser, position: Position) -> None:
        tensors: dict[str, Tensor] = {}
        for name, tensor in _live_tensors(optimiser).items():
            tensors |= _stored(name, tensor.cpu().contiguous())
        stored = {_key(name): value for name, value in asdict(position).items()}
        with replacing(self.path) as partial:
            try:
                save_file(tensors, partial, {"version": VERSION, "position": json.dumps(stored)})
            except SafetensorError as error:  # how safetensors reports a full disk
                raise OSError(str(error)) from error

    def load(self, optimiser: Optimiser) -> Position | None:
        if not self.path.exists():
            return None
        try:
            with safe_open(self.path, "pt") as file, torch.no_grad():
                metadata = file.metadata()
                if metadata["version"] == "1":
                    _read_version_1(file, optimiser)
                elif metadata["version"] in ("2", VERSION):
                    # A fit with masks that an earlier release began has no surroundings.
                    optional = OPTIONAL + (*SURROUNDINGS, *ROOM) * (metadata["version"] != VERSION)
                    for name, tensor in _live_tensors(optimiser).items():
                        if name in file.keys() or not name.startswith(optional):  # noqa: SIM118
                            _read_into(tensor, file, name)
                else:
                    raise ValueError(f"it has version {metadata['version']}")
                _restore_room(optimiser.problem)
                stored = json.loads(metadata["position"])
                return Position(**{name: stored[_key(name)] for name in asdict(Position()) if _key(name) in stored})
        except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
            cause = f"the checkpoint cannot be read ({error})"
            raise InputError(self.path, cause, "Start afresh with --overwrite.") from error
