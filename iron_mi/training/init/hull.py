"""The visual hull: all the space that the outlines leave to the object."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import binary_dilation, distance_transform_edt, maximum_filter
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from iron_mi.fields.lattice import Lattice, in_chunks, sample_field, value_at
from iron_mi.fields.sdf import BOUND, GridSDF, length
from iron_mi.training.data.silhouettes import Outline
from iron_mi.training.edits.csg import place_of
from iron_mi.training.tuning import first_shape as tuning


def reduce_outline(outline: Outline, resolution: int) -> Tensor:
    """The signed distance to the outline in a smaller picture, in widths of the picture."""
    step = max(round(outline.coverage.size**0.5 / (tuning.PIXELS_PER_CELL * resolution)), 1)
    coverage = avg_pool2d(torch.from_numpy(outline.coverage)[None], step, ceil_mode=True)[0].numpy()
    inside = coverage > tuning.INSIDE
    if inside.all() or not inside.any():
        return torch.full(inside.shape, -1.0 if inside.any() else 1.0)
    rim = binary_dilation(inside) & binary_dilation(~inside)
    distance = (distance_transform_edt(~rim) + 0.5) * np.where(inside, -1, 1)
    distance = np.where(abs(distance) < tuning.HALF_CELL, tuning.EDGE_COVERAGE - coverage, distance)
    return torch.from_numpy((distance - tuning.RIM / step) / inside.shape[1]).float()


class Hull:
    def __init__(self, maps: Sequence[Tensor], projections: Tensor) -> None:
        """`maps` come from `reduce_outline`. `projections`, V×3×4, take the unit ball to pictures that span ±1."""
        self.maps, self.projections = [distance.to(projections.device) for distance in maps], projections
        across, ahead = projections[:, 0, :3], projections[:, 2, :3]
        self.widths = 2 / torch.linalg.cross(across, ahead).norm(dim=1)
        """Of each picture, at unit depth."""
        self.agreeing = list(range(len(maps)))
        """The views whose outlines agree with the others'."""
        self._vote()

    def _project(self, view: int, points: Tensor) -> tuple[Tensor, Tensor]:
        image = torch.addmm(self.projections[view, :, 3:], self.projections[view, :, :3], points)
        return image[:2] / image[2].clamp(min=1e-6), image[2]

    def _distances(self, points: Tensor) -> Tensor:
        """From N points to each agreeing view's cone, V×N; −1 from a view that does not see the point."""
        rows = []
        for view in self.agreeing:
            place, depth = self._project(view, points)
            found = grid_sample(
                self.maps[view][None, None], place.T[None, None], padding_mode="border", align_corners=False
            )
            rows.append(torch.where(place.abs().amax(0) < 1, found.flatten() * depth * self.widths[view], -1))
        return torch.stack(rows)

    def _vote(self) -> None:
        axis = torch.linspace(-1, 1, tuning.VOTE_RESOLUTION, device=self.projections.device)
        points = torch.cartesian_prod(axis, axis, axis).T
        distances = self._distances(points[:, length(points) < BOUND])
        seen, held, missed = distances > -1, distances < 0, distances > 2 / tuning.VOTE_RESOLUTION
        agreeing = torch.ones(len(distances), dtype=torch.bool, device=points.device)
        for share in tuning.AGREEING_SHARES:
            voters = seen[agreeing].sum(0)
            core = ((held & seen)[agreeing].sum(0) >= share * voters) & (2 * voters > agreeing.sum())
            if core.any():
                dissent = missed[:, core].float().mean(1)
                agreeing = dissent <= tuning.DISSENT_FACTOR * dissent.median() + tuning.LEAST_DISSENT
        self.agreeing = agreeing.nonzero().flatten().tolist()

    def distance(self, points: Tensor) -> Tensor:
        """Roughly the signed distance to the hull, which ends at the bounds and where few cameras look."""
        distances = self._distances(points)
        outermost = distances.topk(1 + int(tuning.FORGIVEN_SHARE * len(distances)), 0).values[-1]
        unwatched = tuning.FEWEST_WATCHING - (distances > -1).float().mean(0)
        return torch.maximum(torch.maximum(outermost, unwatched), length(points) - BOUND)

    def shows_alone(self, points: Tensor, width: float) -> Tensor:
        """Whether several views show each point in a part of their outline that reaches no further than `width`."""
        return (self._distances(points) > -width).float().mean(0) >= tuning.ALONE_SHARE

    def sample(self, resolution: int) -> Lattice:
        return sample_field(self.distance, self.projections.device, resolution)

    def shadows(self, lattice: Lattice) -> list[Tensor]:
        """Where the hull shows in each view's map, give or take a cell of `lattice`."""
        nodes = (lattice.values.abs() < tuning.HALF_CELL * lattice.spacing).nonzero().T
        skin = lattice.corner + nodes * lattice.spacing
        shadows = []
        for view, distance in enumerate(self.maps):
            place, depth = self._project(view, skin)
            place, size = place[:, place.abs().amax(0) < 1], skin.new_tensor(distance.shape[::-1])[:, None]
            column, row = torch.minimum((place + 1) / 2 * size, size - 1).long()
            hit = torch.zeros_like(distance)
            hit[row, column] = 1
            cell = lattice.spacing * size[0] / (self.widths[view] * depth.mean().clamp(min=1)) if len(depth) else 0
            shadows.append(torch.from_numpy(maximum_filter(hit.cpu().numpy() > 0, 2 * int(cell) + 3)))
        return shadows

    def explains(self, shadows: Sequence[Tensor]) -> bool:
        """Whether the outlines are those of one object."""
        inside = [(self.maps[view] < 0).cpu() for view in self.agreeing]
        filled = [
            (part & shadows[view]).sum() / part.sum().clamp(min=1)
            for view, part in zip(self.agreeing, inside, strict=True)
        ]
        return bool(torch.stack(filled).median() >= tuning.LEAST_EXPLAINED)


@torch.no_grad()
def imprint(sdf: GridSDF, target: Lattice) -> None:
    """Give the SDF the values of a lattice over the bounds, level by level."""
    grid, last = sdf.grid, len(target.values) - 1
    for level, cells in enumerate(grid.resolutions):
        grid.active = level + 1
        corners = (torch.arange(-1, cells + 1, device=grid.table.device) * last // cells).clamp(0, last)
        band = tuning.DETAIL_CELLS * 2 / cells if cells > tuning.DENSE_LEVEL else np.inf
        near = target.values[corners][:, corners][:, :, corners].abs() < band
        nodes = near.nonzero().T
        if not nodes.numel():
            continue
        points = place_of(nodes, cells).clamp(-1, 1)
        wanted = value_at(target.values, points)
        for _ in range(2):  # a spline blurs its coefficients, which the second round mostly undoes
            missing = wanted - in_chunks(sdf.uncut_distance, points)
            if cells > tuning.DENSE_LEVEL:
                missing = torch.nn.functional.softshrink(missing, tuning.DETAIL)
            grid.table[:, 0].index_add_(0, grid.rows(level, nodes), missing * (cells / 2))
