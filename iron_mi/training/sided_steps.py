"""Broad moves of one side of a wall at a time.

A coarse grid level moves both faces of a wall together, so the well-textured outside of a cup pins its
plain inside, and fine levels are too weak to carry a broad move. This pools a fine level's gradient by
place *and by the direction of the normal*, takes an Adam step on the pools, and spreads it back.
"""

from __future__ import annotations

from itertools import product

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.sdf import GridSDF, length
from iron_mi.plugins.bridge import from_torch

RESOLUTION = 64
"""Of the SDF level that carries the moves."""
POOL_RESOLUTIONS = 3, 8
REACH = 0.12
"""How far outside the surface the moves fade out."""
DIRECTIONS = 6
CLEARANCE = 0.01
TANGENTS = 6
BETAS = 0.9, 0.99
FLOOR = 0.1
"""ε as a share of the typical gradient, which holds still what the photographs barely see."""


def _in_hollow(scene: mi.Scene, points: Tensor, normal: Tensor) -> np.ndarray:
    """1 where every tangent line meets the object again, so that no outline can show the surface."""
    rows = from_torch(torch.cat([points, normal]))
    origin, frame, blocked = mi.Point3f(*rows[:3]), mi.Frame3f(mi.Vector3f(*rows[3:])), mi.Bool(True)
    for angle in np.linspace(0, np.pi, TANGENTS, endpoint=False).tolist():
        tangent = frame.to_world(mi.Vector3f(dr.cos(angle), dr.sin(angle), 0))
        ahead = scene.ray_test(mi.Ray3f(origin, tangent), False, blocked)
        blocked &= ahead | scene.ray_test(mi.Ray3f(origin, -tangent), False, blocked & ~ahead)
    return np.array(dr.select(blocked, 1.0, 0.0))


class SidedSteps:
    def __init__(self, sdf: GridSDF) -> None:
        self.sdf, resolutions = sdf, sdf.grid.resolutions
        self.level = max([0, *(i for i, cells in enumerate(resolutions) if cells <= RESOLUTION)])
        self.starts = np.cumsum([0, *(DIRECTIONS * (cells + 1) ** 3 for cells in POOL_RESOLUTIONS)])
        self.mean, self.variance = torch.zeros(self.starts[-1]), torch.zeros(self.starts[-1])

    def state(self) -> dict[str, Tensor]:
        return {"mean": self.mean, "variance": self.variance}

    @torch.no_grad()
    def survey(self, scene: mi.Scene) -> None:
        """Sort the level's nodes into pools by where the surface is now. `scene` holds its proxy mesh."""
        grid, cells = self.sdf.grid, self.sdf.grid.resolutions[self.level]
        _, first, step_y, step_z, mask = grid.layout[self.level].tolist()
        side = torch.arange(cells + 2, device=grid.table.device)
        nodes = torch.cartesian_prod(side, side, side).T
        points = (nodes - 0.5) * (2 / cells) - 1
        distance = in_chunks(self.sdf.distance, points)
        near = distance < REACH
        nodes, points, fade = nodes[:, near], points[:, near], (2 - 2 * distance[near] / REACH).clamp(max=1)
        self.rows = first + (nodes[0] + nodes[1] * step_y + nodes[2] * step_z & mask)
        gradient = in_chunks(lambda chunk: self.sdf.local(chunk).gradient, points)
        normal = gradient / length(gradient)
        facing = (normal.square() * fade).cpu().numpy()
        direction = np.arange(3)[:, None] * 2 + (gradient > 0).cpu().numpy()
        pools, weights = [], []
        for start, resolution in zip(self.starts, POOL_RESOLUTIONS, strict=False):
            cell, share = np.divmod((points.cpu().numpy().clip(-1, 0.999) + 1) * resolution / 2, 1)
            for corner in np.array(list(product(range(2), repeat=3)))[..., None]:
                x, y, z = cell.astype(int) + corner
                pools.append(start + ((x * (resolution + 1) + y) * (resolution + 1) + z) * DIRECTIONS + direction)
                weights.append(np.where(corner, share, 1 - share).prod(0) * facing)
        pool, weight = (np.concatenate(parts).T for parts in (pools, weights))
        ends = np.arange(len(pool) + 1) * pool.shape[1]
        self.spread = csr_array((weight.ravel(), pool.ravel(), ends), shape=(len(pool), self.starts[-1]))
        probes = (distance[near].abs() < 1 / cells).nonzero()[:, 0]
        feet = points[:, probes] - normal[:, probes] * (distance[near][probes] - CLEARANCE)
        members = self.spread[probes.cpu().numpy()]
        hollow = _in_hollow(scene, feet, normal[:, probes]) if len(probes) else np.zeros(0, np.float32)
        self.hollow = torch.from_numpy(hollow @ members / (members.sum(0) + 1e-3)).float().square()

    @torch.no_grad()
    def step(self, distance: float, pressure: float) -> None:
        """Move by up to about `distance`, down the gradient that the grid holds.

        `pressure` deepens hollows, by that many standard deviations of the gradient. Stage 1 leaves them
        too shallow, since it knows no inter-reflection; a floor that the photographs place firmly holds.
        """
        table = self.sdf.grid.table
        assert table.grad is not None
        pooled = torch.from_numpy(table.grad[self.rows, 0].nan_to_num(0, 0, 0).cpu().numpy() @ self.spread)
        self.mean.lerp_(pooled, 1 - BETAS[0])
        self.variance.lerp_(pooled.square(), 1 - BETAS[1])
        deviation = self.variance.sqrt()
        typical = deviation.square().sum() / deviation.sum().clamp(min=1e-20)
        move = (
            self.spread
            @ ((self.mean - pressure * self.hollow * deviation) / (deviation + FLOOR * typical + 1e-15)).numpy()
        )
        table[self.rows, 0] -= torch.from_numpy(move).to(table.device) * (distance / self.sdf.cells[self.level])
