"""The visual hull: all the space that the silhouettes leave to the object."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import binary_dilation, distance_transform_edt, maximum_filter, minimum_filter
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, grid_sample

from iron_mi.capture.model import Camera
from iron_mi.fields.lattice import Lattice, sample_field
from iron_mi.fields.sdf import BOUND, length

PIXELS_PER_CELL = 1.5
"""Silhouettes are reduced to about this many pixels for each cell of the hull."""
INSIDE, EDGE_COVERAGE = 0.3, 0.4
"""The coverage from which such a pixel is inside, and at which the edge lies. Both are under a half, so that a line
thinner than these pixels stays whole."""
HALF_CELL = 0.6
"""With some to spare. A surface passes this near to a node, or to a pixel's centre."""
DILATION = 0.25
"""In pixels. A flash leaves the rim dark, and an intersection of many noisy cones is too small."""
VOTE_RESOLUTION = 40
"""Of the lattice on which views are compared. A wrong camera misses by more than a cell."""
AGREEING_SHARES = 0.65, 0.8, 0.9
"""Round by round, the share of the views that must contain a point for the others to be tested against it."""
DISSENT_FACTOR, MIN_DISSENT = 3, 0.02
"""A view is an outlier if it misses this many times more of those points than the median view, plus this share."""
MAX_LOSS = 0.04
"""But only if what it misses is needed to explain this share of the other silhouettes."""
MIN_SEEING = 0.25
"""The share of the views that must see a point. Fewer cones leave a tail that is not the object."""
OUTLIER_SHARE = 0.03
"""So many views may miss a point of the object, as when metal sends the flash elsewhere."""
MIN_EXPLAINED = 0.85
"""Of a typical silhouette, the share that the hull must fill. Less means that the silhouettes are not the object's."""
THIN_VIEW_SHARE = 0.15
"""A web that the hull spans over a gap is thin too, but is seen edge-on in fewer views than this."""


def distance_map(coverage: np.ndarray, resolution: int) -> Tensor:
    """The signed distance to the silhouette's edge in a smaller picture, in widths of the picture."""
    step = max(round(coverage.size**0.5 / (PIXELS_PER_CELL * resolution)), 1)
    # Its pixels span just the picture, even where the step does not divide that.
    rows, columns = (-(-side // step) for side in coverage.shape)
    coverage = adaptive_avg_pool2d(torch.from_numpy(coverage)[None], (rows, columns))[0].numpy()
    inside = coverage > INSIDE
    if inside.all() or not inside.any():
        return torch.full(inside.shape, -1.0 if inside.any() else 1.0)
    rim = binary_dilation(inside) & binary_dilation(~inside)
    distance = (distance_transform_edt(~rim) + 0.5) * np.where(inside, -1, 1)
    distance = np.where(abs(distance) < HALF_CELL, EDGE_COVERAGE - coverage, distance)
    return torch.from_numpy((distance - DILATION / step) / inside.shape[1]).float()


def projection_of(camera: Camera, centre: np.ndarray, radius: float) -> Tensor:
    """3×4, from the bounds as the unit ball to a picture that spans ±1."""
    rotation, eye = camera.camera_to_world[:3, :3], (camera.camera_to_world[:3, 3] - centre) / radius
    linear = np.array([[2 / camera.width, 0, -1], [0, 2 / camera.height, -1], [0, 0, 1]]) @ camera.K @ rotation.T
    return torch.tensor(np.column_stack([linear, -linear @ eye]), dtype=torch.float32)


def _project(projection: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    image = torch.addmm(projection[:, 3:], projection[:, :3], points)
    return image[:2] / image[2].clamp(min=1e-6), image[2]


def _width(projection: Tensor) -> Tensor:
    """Of its picture, at unit depth."""
    return 2 / torch.linalg.cross(projection[..., 0, :3], projection[..., 2, :3]).norm(dim=-1)


def surface_nodes(lattice: Lattice) -> Tensor:
    """3×N."""
    return lattice.corner + (lattice.values.abs() < HALF_CELL * lattice.spacing).nonzero().T * lattice.spacing


def footprint(nodes: Tensor, spacing: float, projection: Tensor, shape: Sequence[int], margin: int) -> np.ndarray:
    """The pixels that 3×N nodes of a lattice cover: grown by a cell and `margin`, or shrunk if that is negative."""
    place, depth = _project(projection, nodes)
    place, size = place[:, place.abs().amax(0) < 1], nodes.new_tensor(shape[::-1])[:, None]
    column, row = torch.minimum((place + 1) / 2 * size, size - 1).long().cpu().numpy()
    hit = np.zeros(shape, bool)
    hit[row, column] = True
    cell = spacing * shape[1] / (_width(projection) * depth.mean().clamp(min=1)) if len(depth) else 0
    reach = int(cell) + max(margin, 1)
    covered = maximum_filter(hit, 2 * reach + 1)
    return covered if margin > 0 else minimum_filter(covered, 2 * (reach - margin) + 1)


class Hull:
    def __init__(self, maps: Sequence[Tensor], projections: Tensor, outliers: int = 0) -> None:
        """`maps` come from `distance_map`. `projections`, V×3×4, take the unit ball to pictures that span ±1.

        At least `outliers` views may miss a point of the hull.
        """
        self.outliers = outliers
        self.maps, self.projections = [distance.to(projections.device) for distance in maps], projections
        self.widths = _width(projections)
        self.agreeing = list(range(len(maps)))
        """The views whose silhouettes agree with the others'."""
        self._vote()

    def _distances(self, points: Tensor) -> Tensor:
        """From N points to each agreeing view's cone, V×N; −1 from a view that does not see the point."""
        rows = []
        for view in self.agreeing:
            place, depth = _project(self.projections[view], points)
            found = grid_sample(
                self.maps[view][None, None], place.T[None, None], padding_mode="border", align_corners=False
            )
            rows.append(torch.where(place.abs().amax(0) < 1, found.flatten() * depth * self.widths[view], -1))
        return torch.stack(rows)

    def _vote(self) -> None:
        axis = torch.linspace(-1, 1, VOTE_RESOLUTION, device=self.projections.device)
        points = torch.cartesian_prod(axis, axis, axis).T
        points = points[:, length(points) < BOUND]
        distances = self._distances(points)
        seen, held, missed = distances > -1, distances < 0, distances > 2 / VOTE_RESOLUTION
        agreeing = torch.ones(len(distances), dtype=torch.bool, device=points.device)
        for share in AGREEING_SHARES:
            voters = seen[agreeing].sum(0)
            core = ((held & seen)[agreeing].sum(0) >= share * voters) & (2 * voters > agreeing.sum())
            if core.any():
                dissent = missed[:, core].float().mean(1)
                agreeing = dissent <= DISSENT_FACTOR * dissent.median() + MIN_DISSENT
                # An edge-on view of a flat object also misses much that the others hold, but rightly.
                for view in (~agreeing).nonzero().flatten().tolist():
                    agreeing[view] = self._loss(points[:, core], held[:, core], missed[view, core]) < MAX_LOSS
        self.agreeing = agreeing.nonzero().flatten().tolist()

    def _loss(self, points: Tensor, held: Tensor, removed: Tensor) -> float:
        """The share of the median silhouette that 3×N points no longer cover once some are `removed`."""
        losses = []
        for projection, width, inside in zip(self.projections, self.widths, held, strict=True):
            place, depth = _project(projection, points)
            x, y = (place * (width * depth.mean() * VOTE_RESOLUTION / 6)).floor().clamp(-500, 500)  # 1.5 cells wide
            before, after = (len((x + 1001 * y)[kept].unique()) for kept in (inside, inside & ~removed))
            losses.append(1 - after / max(before, 1))
        return float(np.median(losses))

    def distance(self, points: Tensor) -> Tensor:
        """Roughly the signed distance to the hull, which ends at the bounds and where few cameras look."""
        distances = self._distances(points)
        outermost = distances.topk(1 + max(int(OUTLIER_SHARE * len(distances)), self.outliers), 0).values[-1]
        unseen = MIN_SEEING - (distances > -1).float().mean(0)
        return torch.maximum(torch.maximum(outermost, unseen), length(points) - BOUND)

    def is_thin_in_views(self, points: Tensor, width: float) -> Tensor:
        """Whether several views show each point in a part of their silhouette that reaches no further than `width`."""
        return (self._distances(points) > -width).float().mean(0) >= THIN_VIEW_SHARE

    def sample(self, resolution: int) -> Lattice:
        return sample_field(self.distance, self.projections.device, resolution)

    def filled(self, lattice: Lattice) -> np.ndarray:
        """The share of each silhouette that the hull, sampled as `lattice`, fills."""
        surface, filled = surface_nodes(lattice), []
        for distances, projection in zip(self.maps, self.projections, strict=True):
            inside = (distances < 0).cpu().numpy()
            covered = footprint(surface, lattice.spacing, projection, inside.shape, margin=1)
            filled.append((inside & covered).sum() / max(inside.sum(), 1))
        return np.array(filled)

    def explained(self, lattice: Lattice) -> float:
        """The median of `filled` over the agreeing views."""
        return float(np.median(self.filled(lattice)[self.agreeing]))
