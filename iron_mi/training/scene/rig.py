"""The cameras of a fit in the unit frame, with the corrections that it learns for each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from iron_mi.capture.model import Camera, View
from iron_mi.capture.turntable import find_turntable
from iron_mi.integrators.tiles import camera_table

FIXED_SPREAD, REAL_STEP = 0.06, 0.3
"""In the logarithm of exposure: the spread of views that agree, and a step that no error in the shape explains."""
POSE_NOISE = 0.003
"""How far stage 1 moves exact cameras, with some to spare."""
REAL_MOVE = 3
"""In `POSE_NOISE`: a camera that has moved this far keeps its correction, even if the others' are noise."""


def _rotation(vector: Tensor) -> Tensor:
    """The Cayley transform: a rotation by about |v| round v, V×3 to V×3×3."""
    identity = torch.eye(3, device=vector.device)
    cross = torch.linalg.cross(identity[None], vector[:, None]) / 2
    return identity + 2 * (cross + cross @ cross) / (1 + vector.square().sum(1) / 4)[:, None, None]


def _stated_exposures(views: Sequence[View]) -> np.ndarray:
    """V×1 logarithms, from EXIF where all views have it."""
    stated = np.array([view.exposure or np.nan for view in views])
    return np.log(stated / np.median(stated))[:, None] if np.isfinite(stated).all() else np.zeros((len(views), 1))


def room_turns(
    cameras: Sequence[Camera], placing: np.ndarray | int = 0, turns: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Each view's turn from the object's frame to the room's. On a turntable the room stays with the camera.

    `turns` are those of the placings, and `placing` says which each view shows.
    """
    placing = np.broadcast_to(placing, len(cameras))
    total = np.array(turns or [np.eye(3)])[placing]
    poses = total @ np.stack([camera.camera_to_world[:3] for camera in cameras])
    for own in (placing == number for number in np.unique(placing)):
        if (table := find_turntable(poses[own])) is not None:
            ahead = poses[:, :, 2] - np.outer(poses[:, :, 2] @ table.axis, table.axis)
            angles = np.arctan2(np.cross(ahead[own], ahead[0]) @ table.axis, ahead[own] @ ahead[0])
            total[own] = Rotation.from_rotvec(np.outer(angles, table.axis)).as_matrix() @ total[own]
    return Rotation.from_matrix(total).as_quat(canonical=True)[:, :3]


class Rig(nn.Module):
    """A correction orbits a camera round the object and then shifts it, which the image tells apart.

    All share one dolly zoom: a longer lens from further away, which changes the perspective but not the object's size.
    """

    intrinsics: Tensor
    rotation: Tensor
    eye: Tensor
    body: Tensor
    stated_exposure: Tensor
    fixed_exposure: Tensor
    fired: Tensor
    """1 for each view that had the flash."""
    room_turn: Tensor
    """V×3, as `Tiles.lights` gives it."""
    placing: Tensor

    def __init__(
        self, cameras: Sequence[Camera], views: Sequence[View], centre: np.ndarray, radius: float,
        room_turn: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.cameras, self.centre, self.radius = tuple(cameras), centre, radius
        poses = np.stack([camera.camera_to_world for camera in cameras])
        quarter_turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
        buffers = {
            "intrinsics": np.stack([camera.K for camera in cameras]),
            "rotation": poses[:, :3, :3],
            "eye": (poses[:, :3, 3] - centre) / radius,
            "body": np.stack([np.linalg.matrix_power(quarter_turn, view.quarter_turns % 4) for view in views]),
            "stated_exposure": _stated_exposures(views),
            "room_turn": np.zeros((len(views), 3)) if room_turn is None else room_turn,
            "placing": [view.placing for view in views],
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)
        self.register_buffer("fixed_exposure", torch.tensor(False))
        self.register_buffer("fired", torch.ones(len(cameras)))
        self.orbit = nn.Parameter(torch.zeros(len(cameras), 3))
        self.shift = nn.Parameter(torch.zeros(len(cameras), 3))
        """In camera axes."""
        self.log_zoom = nn.Parameter(torch.zeros(()))
        self.log_exposure = nn.Parameter(torch.zeros(len(cameras), 1))
        self.log_tint = nn.Parameter(torch.zeros(len(cameras), 3))

    def poses(self) -> tuple[Tensor, Tensor]:
        orbit = _rotation(self.orbit)
        axis = self.rotation[..., 2]
        eye = self.eye + axis * (axis * self.eye).sum(1, keepdim=True) * self.log_zoom.expm1()
        eye = eye[..., None] + self.rotation @ self.shift[..., None]
        return orbit @ self.rotation, (orbit @ eye)[..., 0]

    def zoomed(self) -> Tensor:
        """The intrinsics."""
        return self.intrinsics * (self.log_zoom * self.eye.new_tensor([1, 1, 0])).exp()

    def table(self) -> Tensor:
        lights = torch.column_stack([self.fired, self.room_turn, self.placing])
        return camera_table(self.zoomed(), *self.poses(), self.body, lights)

    @torch.no_grad()
    def projections(self) -> Tensor:
        """V×3×4, from the unit ball to pictures that span ±1. The third row gives depth."""
        rotation, eye = self.poses()
        to_unit = [[[2 / c.width, 0, -1], [0, 2 / c.height, -1], [0, 0, 1]] for c in self.cameras]
        linear = eye.new_tensor(to_unit) @ self.zoomed() @ rotation.mT
        return torch.cat([linear, -linear @ eye[..., None]], 2)

    def gains(self) -> Tensor:
        """Exposure and white balance, 3×V."""
        return (self.stated_exposure + self.log_exposure + self.log_tint).exp().T

    @torch.no_grad()
    def detect_fixed_exposure(self) -> None:
        """If half of the views agree on their exposure, the camera was set by hand, and small corrections are reset.

        They then only come from looking into a concavity that is still too shallow.
        """
        ordered, half = self.log_exposure.flatten().sort().values, len(self.log_exposure) // 2
        spread, first = (ordered[half:] - ordered[: len(ordered) - half]).min(0)
        if spread < FIXED_SPREAD:
            self.fixed_exposure.fill_(True)
            self.log_exposure.sub_(ordered[first + half // 2])
            self.log_exposure.mul_(self.log_exposure.abs() > REAL_STEP)
            self.log_tint.zero_()

    @torch.no_grad()
    def reset_small_moves(self) -> None:
        """If the median camera has moved no more than exact cameras do, keep only the large corrections."""
        moved = torch.cat([self.orbit, self.shift], 1).norm(dim=1, keepdim=True)
        if moved.median() < POSE_NOISE:
            self.orbit.mul_(moved > REAL_MOVE * POSE_NOISE)
            self.shift.mul_(moved > REAL_MOVE * POSE_NOISE)

    @torch.no_grad()
    def fix_gauge(self) -> None:
        """Remove the motion and gain that all corrections share, so that the object stays in the input's frame."""
        self.log_tint.sub_(self.log_tint.mean(1, keepdim=True))
        for shared in self.orbit, self.shift[:, 2], self.log_tint:
            shared -= shared.mean(0)
        self.log_exposure.sub_(self.log_exposure.median())
        sideways = self.rotation[:, :, :2].mT.flatten(0, 1)
        normal = sideways.T @ sideways + 1e-3 * torch.eye(3, device=sideways.device)
        drift = torch.linalg.solve(normal, sideways.T @ self.shift[:, :2].flatten())
        self.shift[:, :2] -= (sideways @ drift).view(-1, 2)

    @torch.no_grad()
    def refined(self) -> list[Camera]:
        """The corrected cameras, in the input's frame."""
        rotation, eye = (part.double().cpu().numpy() for part in self.poses())
        poses = np.tile(np.eye(4), (len(eye), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = rotation, eye * self.radius + self.centre
        zoom = np.exp(self.log_zoom.item() * np.array([1, 1, 0]))
        return [Camera(c.width, c.height, c.K * zoom, pose) for c, pose in zip(self.cameras, poses, strict=True)]
