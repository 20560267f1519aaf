"""Moving a concavity's whole surface at once, to where its normals agree with the photographs.

No silhouette shows a concavity, and a plain one has no parallax, so only shading places it. Shading gives
normals, and gradient descent integrates those very slowly. This integrates them directly: with g the
loss's gradient in the normal, it solves the Poisson problem min ∫ ‖∇h − c·g‖² for a height h over the
proxy mesh, which is zero wherever something else constrains the surface.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree
from torch import Tensor

from iron_mi.fields.lattice import Lattice, in_chunks, value_at
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import GridSDF
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.memory import Memory
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.edits.csg import fine_level
from iron_mi.training.edits.heights import face_gradients, solve_symmetric
from iron_mi.training.scene.levels import place_of
from iron_mi.training.scene.proxy import Proxy, rays
from iron_mi.training.scene.scene import MAX_FACES, TrainingScene

# Which vertices move
TANGENTS, CLEARANCE = 6, 0.01
"""The tangent lines that test for a concavity, and their height over the mesh."""
POINT_REACH = 0.03
"""Within this distance of a known point, the surface is fixed."""
DARKEST = 0.1
"""A darker off-specular colour is mostly specular tail and noise, whose gradients are not worth integrating."""
MIN_VERTICES = 1000
"""Of one concavity. Plain descent is quick enough for anything smaller."""
MARGIN_RINGS, SMOOTHING_RINGS = 3, 6
"""Of vertices: how far a move reaches past its concavity, and how far it is smoothed."""

# The Poisson solve
GRADIENT_CLIP = 5
"""In mean gradients. A highlight's are huge."""
DAMPING = 0.6
"""A Tikhonov term, against a singular system."""

# The move
LONGEST_MOVE, MOMENTUM = 0.012, 0.7
"""A move stays within a cell or so, which the colours can follow."""
MOVE_QUANTILE, MOVE_BLUR = 0.98, 0.8
"""The height that stands for a move's length, so that a spike does not; and in cells, the blur that hides its steps."""
MOVE_REACH = 0.12
"""How far from the surface a move fades out."""
THINNEST_WALL = 0.015
"""What a move, with its momentum, must leave of a wall: one cell. A hole would not close again."""


def enclosure(scene: mi.Scene, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The share of the tangent lines that meet the object again. If all do, no silhouette can show the surface."""
    outwards = rays(points + CLEARANCE * normals, normals)
    origin, frame, blocked = outwards.o, mi.Frame3f(outwards.d), mi.UInt32(0)
    for angle in np.linspace(0, np.pi, TANGENTS, endpoint=False).tolist():
        tangent = frame.to_world(mi.Vector3f(dr.cos(angle), dr.sin(angle), 0))
        ahead = scene.ray_test(mi.Ray3f(origin, tangent))
        blocked += mi.UInt32(ahead | scene.ray_test(mi.Ray3f(origin, -tangent), False, ~ahead))
    return np.array(blocked) / TANGENTS


def unconstrained(scene: mi.Scene, vertices: np.ndarray, normals: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Which vertices are wholly enclosed, and lie far from all N×3 `known` points."""
    free = enclosure(scene, vertices, normals) == 1
    free[free] = np.isinf(KDTree(known).query(vertices[free], distance_upper_bound=POINT_REACH)[0])
    return free


def shows_shading(model: Model, points: Tensor) -> np.ndarray:
    """Which of 3×N points are light enough for their shading to give their normals."""
    return (in_chunks(model.off_specular, points).amax(0) > DARKEST).cpu().numpy()


def integrate(vertices: np.ndarray, faces: np.ndarray, free: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Heights, zero but at `free` vertices, whose gradient is nearest to `slopes` in the mean over the area.

    `slopes` holds, for each face, the wanted gradient times the face's share of the total area.
    """
    by_corner, shares = face_gradients(vertices, faces)
    layout = by_corner.ravel(), faces.repeat(3, 0).ravel(), np.arange(3 * len(faces) + 1) * 3
    gradient = csr_array(layout, shape=(3 * len(faces), len(vertices)))[:, free]
    system = gradient.T @ diags_array(shares.repeat(3)) @ gradient
    system += diags_array(np.full(free.sum(), DAMPING / len(faces)))
    heights = np.zeros(len(vertices))
    heights[free] = solve_symmetric(system, gradient.T @ slopes.ravel())
    return heights


def keep_within(hull: Lattice, sdf: GridSDF, change: Tensor) -> None:
    """Limit a `change` from `spread`, so that it fills no space outside the hull. A lump there would keep growing."""
    level, cells = fine_level(sdf)
    nodes = torch.cartesian_prod(*[torch.arange(cells + 2, device=change.device)] * 3).T
    nodes = nodes[:, change[sdf.grid.rows(level, nodes), 0] < 0]
    if nodes.numel():
        places, rows = place_of(nodes, cells), sdf.grid.rows(level, nodes)
        room = (in_chunks(sdf.uncut_distance, places) - value_at(hull.values, places)).relu()
        change[rows, 0] = change[rows, 0].maximum(room * (-cells / 2))


def spread(sdf: GridSDF, vertices: np.ndarray, heights: np.ndarray) -> Tensor:
    """The change of the SDF's table, up to the level that it uses, that moves the surface outwards by `heights`.

    Each node follows the nearest face of a wall, so the other face stays.
    """
    grid, (level, cells) = sdf.grid, fine_level(sdf)
    node, reach = ((vertices + 1) * cells / 2 + 1).astype(int), MOVE_REACH * cells / 2
    moving = node[heights != 0]
    low, high = np.clip([moving.min(0) - reach, moving.max(0) + reach + 1], 0, cells + 2).astype(int)
    inside, size = ((node >= low) & (node < high)).all(1), tuple(high - low)
    flat = np.ravel_multi_index(tuple((node[inside] - low).T), size)
    total, count = (np.bincount(flat, w, int(np.prod(size))).reshape(size) for w in (heights[inside], None))
    distance, nearest = distance_transform_edt(count == 0, return_indices=True)
    moves = (total / count.clip(1))[tuple(nearest)] * (2 - 2 * distance / reach).clip(0, 1)
    rows = grid.rows(level, torch.from_numpy(np.indices(size).reshape(3, -1) + low[:, None]))
    change = torch.zeros(grid.starts[level + 1], 1)
    change[rows, 0] = torch.from_numpy(gaussian_filter(moves, MOVE_BLUR).ravel() * -cells / 2).float()
    return change.to(grid.table.device)


@dataclass
class ConcavityMove(ShapeEdit):
    concavities: Concavities
    tilt: float
    known: np.ndarray

    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        velocity, hull = scene.problem.concavity_velocity, scene.problem.evidence.hull
        return self.concavities.move(scene.mitsuba, self.tilt, velocity, self.known, hull)


class Concavities:
    """Sums the loss's gradient in the normals over the proxy mesh, and turns that into a move."""

    def __init__(self, model: Model, memory: Memory) -> None:
        self.model = model
        self.gradients = memory.share(torch.zeros(MAX_FACES, 4, device=model.device))
        """For each face, the sum of the gradients that reached its normals."""

    def accumulate(self, shaded: ShadedPoints) -> None:
        """Call after the backward pass."""
        normal, gradient = dr.detach(shaded.shading.normal), dr.grad(shaded.shading.normal)
        along = gradient - normal * dr.dot(gradient, normal)
        self.gradients.add(
            mi.ArrayXf(*along, 0), shaded.face, shaded.active & (shaded.face < MAX_FACES) & dr.all(dr.isfinite(along))
        )

    def forget(self) -> None:
        self.gradients.tensor.zero_()

    def move(self, scene: mi.Scene, tilt: float, velocity: Tensor, known: np.ndarray, hull: Lattice | None) -> bool:
        """Move the concavities of the scene's proxy mesh, if it has any, by the gradients since `forget`.

        Normals turn by `tilt` radians where the gradients all agree and are of the usual size. `velocity` holds the
        last change of the SDF's table, and the surface stays near the N×3 `known` points and within the `hull`.
        """
        mesh = Proxy(scene)
        vertices, faces = mesh.vertices, mesh.faces
        free = unconstrained(scene, vertices, mesh.normals, known)
        if free.any():
            free[free] = shows_shading(self.model, velocity.new_tensor(vertices[free].T))
        free = mesh.patch_sizes(free) >= MIN_VERTICES
        if not free.any() or len(faces) > MAX_FACES:
            return False
        free = mesh.smoothed(free, MARGIN_RINGS) > 0
        chosen = free[faces].any(1)
        faces, slopes = faces[chosen], self.gradients.tensor[: len(faces), :3].cpu().numpy()[chosen].astype(float)
        size = np.linalg.norm(slopes, axis=1)
        if not size.any():
            return False
        capped = np.minimum(size, GRADIENT_CLIP * size[size > 0].mean())
        slopes *= (tilt * capped / capped.sum() / (size + 1e-30))[:, None]
        heights = mesh.smoothed(integrate(vertices, faces, free, slopes), SMOOTHING_RINGS) * free
        length = np.quantile(np.abs(heights[free]), MOVE_QUANTILE)
        heights *= LONGEST_MOVE / max(length, LONGEST_MOVE)
        thickness, behind = mesh.walls(free)
        spare = np.where(chosen[behind], np.inf, thickness - THINNEST_WALL)  # a lump's other side moves too
        heights[free] = np.maximum(heights[free], (MOMENTUM - 1) * spare.clip(0))
        sdf = self.model.sdf
        assert isinstance(sdf, GridSDF)
        velocity.mul_(MOMENTUM).add_(spread(sdf, vertices, heights.clip(-LONGEST_MOVE, LONGEST_MOVE)))
        if hull is not None:
            keep_within(hull, sdf, velocity)
        sdf.grid.table.data[: len(velocity)] += velocity
        return True
