"""Which thing in the photographs is the object.

A point in space, projected into a few views, prompts each for a part, a whole and something larger still. Each such set
of masks is a hypothesis. The object is the largest thing whose masks are those of one solid that stands on the support,
and that the photographs show whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.spatial import KDTree

from iron_mi.capture.geometry import farthest_first, pixel_index, project
from iron_mi.capture.model import Plane
from iron_mi.capture.setting.table import THICKNESS
from iron_mi.silhouettes.crops import MASK_SIDE, Candidates, Crop, box_round
from iron_mi.silhouettes.voxels import SURE_LOGIT, Body, Sphere, Voxels

CELLS, DISSENT = 48, 0.26
"""Of the lattice for the solids, and the share of the masks that may miss a part of one."""
SEEDS, SEED_ROUNDS = 6, 3
GROWTH_LOGITS, GROWTH_MARGIN, GROWTH_ROUNDS = (-2, -4), 0.05, 4
"""A point mostly yields a part, but the rest of the thing has logits not far below zero. So the masks so far, cut at
these levels, give the solids whose boxes prompt again."""
SIZE_POWER, QUALITY_POWER = 0.5, 4
"""A hypothesis scores its area and its quality to these powers. So twice the area is worth 8% of quality."""
WHOLE_QUALITY, CONTAINED, LARGER = 0.88, 0.9, 1.03
"""The best is a part of one that has this share of its quality, covers this share of it, and is this much larger."""
POSSIBLE_QUALITY = 0.7
"""With this share of it, a larger one may yet be the whole."""
FEW_POINTS = 50
"""Added to the points that a solid holds, so that a few at the foot of a plain object do not count against it."""
STRAY_POINTS = 4
"""Of the support's, how many more a whole may hold than its part, since masks spill a little."""
BORDER_COST = 1.5
"""What a mask loses of its quality for each share of the picture's border that it covers, as a table does."""


class Hypothesis(NamedTuple):
    logits: np.ndarray
    """Of each crop."""
    quality: float
    """The mean of each mask's own, times its IoU with the solid."""
    area: float
    """The share of the pictures that both the masks and the solid cover."""
    floor_points: int
    """The solved points of the support that it holds."""

    def score(self) -> float:
        return self.area**SIZE_POWER * self.quality**QUALITY_POWER

    def has_part(self, part: Hypothesis, share: float) -> bool:
        if self.quality < share * part.quality or self.area < LARGER * part.area:
            return False
        if self.floor_points > part.floor_points * self.area / part.area + STRAY_POINTS:  # it adds a mat
            return False
        return bool((self.logits[part.logits > 0] > 0).mean() >= CONTAINED)


class Found(NamedTuple):
    body: Body
    logits: np.ndarray
    """Of each crop."""
    possible: Body
    """A solid that may be the whole, if `body` is only a part."""


def _quality(crop: Crop, candidates: Candidates) -> np.ndarray:
    """Of each mask on its own."""
    logits, frame = candidates.logits, crop.recorded & ~binary_erosion(crop.recorded, iterations=2)
    return candidates.confidence * (1 - BORDER_COST * (logits[:, frame] > 0).mean(1)).clip(0)


class _Search:
    def __init__(
        self, crops: Sequence[Crop], voxels: Voxels, points: np.ndarray, on_floor: np.ndarray,
        clicked: np.ndarray | None,
    ) -> None:  # fmt: skip
        """Of N×3 solved `points`, some are `on_floor`. The object must hold the first crop's `clicked` pixel."""
        self.points, self.on_floor = np.array([pixel_index(crop.camera, points) for crop in crops]), on_floor
        self.crops, self.voxels, self.clicked = crops, voxels, clicked
        self.pools = [Candidates(np.zeros((0, MASK_SIDE, MASK_SIDE), np.float32), np.zeros(0)) for _ in crops]
        """Every candidate so far, with its quality."""
        self.hypotheses: list[Hypothesis] = []

    def chosen(self, share: float = WHOLE_QUALITY) -> Hypothesis | None:
        """The largest whole that the best hypothesis is a part of, among those with this `share` of its quality."""
        if (best := max(self.hypotheses, key=Hypothesis.score, default=None)) is None:
            return None
        return max((h for h in self.hypotheses if h.has_part(best, share)), key=lambda h: h.area, default=best)

    def offer(self, answers: Sequence[Candidates]) -> None:
        """Try each crop's answers to the same prompts."""
        first = len(self.pools[0].logits)
        for index, (crop, found) in enumerate(zip(self.crops, answers, strict=True)):
            quality = _quality(crop, found)
            if index == 0 and self.clicked is not None:
                quality *= found.logits[:, self.clicked[1], self.clicked[0]] > 0
            self.pools[index] += Candidates(found.logits, quality)
        self.hypotheses += filter(None, map(self._hypothesis, range(first, len(self.pools[0].logits))))

    def solid(self, logits: np.ndarray, level: float = 0) -> Body | None:
        return self.voxels.vote(list(logits > level), DISSENT)

    def _hypothesis(self, start: int) -> Hypothesis | None:
        """The model's three levels mean different things in different views, so each view chooses again."""
        crops, pools = self.crops, self.pools
        logits = np.array([pool.logits[start] for pool in pools])
        for _ in range(2):
            if (body := self.solid(logits)) is None:
                return None
            expected = [body.footprint(crop.camera) & crop.recorded for crop in crops]
            scores = [pool.confidence * pool.overlap(mask) for pool, mask in zip(pools, expected, strict=True)]
            logits = np.array([pool.logits[score.argmax()] for pool, score in zip(pools, scores, strict=True)])
        area = np.mean(
            [
                (own & mask).sum() / crop.recorded.sum()
                for crop, own, mask in zip(crops, logits > 0, expected, strict=True)
            ]
        )
        quality = np.mean([score.max() for score in scores])
        # Masks that take in the support hold its points, which the object's own could not: it would have hidden them.
        inside = np.take_along_axis(logits.reshape(len(crops), -1) > 0, self.points, 1) & (self.points >= 0)
        held = inside.mean(0) > 1 - DISSENT
        taken = self.on_floor[held].sum()
        quality *= (1 - taken / (held.sum() + FEW_POINTS)) * (1 - taken / (self.on_floor.sum() + FEW_POINTS))
        if self.clicked is not None:  # what stands behind the clicked thing matches every view but the first
            quality = min(quality, scores[0].max())
        return Hypothesis(logits, float(quality), float(area), int(taken)) if quality > 0 else None


def of_support(points: np.ndarray, floor: Plane, region: Sphere) -> np.ndarray:
    """Which of N×3 points lie on the floor and under no others, as a foot does, or an underside that was turned up."""
    heights = points @ floor.normal - floor.height
    flat, within = (
        points - np.outer(heights, floor.normal),
        np.linalg.norm(points - region.centre, axis=1) < region.radius,
    )
    is_low = np.abs(heights) < THICKNESS * region.radius
    apart = KDTree(flat[within & ~is_low & (heights > 0)]).query(flat)[0]
    return within & is_low & (apart > 2 * region.radius / CELLS)


def find_object(
    crops: Sequence[Crop], seeds: np.ndarray, guess: np.ndarray | None, region: Sphere, floor: Plane | None,
    points: np.ndarray | None, clicked: bool = False,
) -> Found | None:  # fmt: skip
    """`seeds` are N×3 points of which some lie in the object, and `guess` are points that may lie round it.

    `points` are those of structure from motion. If `clicked`, the seeds lie on one ray of the first crop.
    """
    pixels = np.stack([project(crop.camera, seeds) for crop in crops], 1).clip(0, MASK_SIDE - 1)
    voxels = Voxels([crop.camera for crop in crops], [crop.recorded for crop in crops], region, floor, CELLS)
    points = np.zeros((0, 3)) if points is None else points
    on_floor = np.zeros(len(points), bool) if floor is None else of_support(points, floor, region)
    search = _Search(crops, voxels, points, on_floor, pixels[0, 0].astype(int) if clicked else None)
    for _ in range(SEED_ROUNDS):
        if not len(pixels):
            break
        tried = farthest_first(pixels.reshape(len(pixels), -1), SEEDS)
        search.offer([crop.ask(points=pixels[tried, view, None]) for view, crop in enumerate(crops)])
        pixels = np.delete(pixels, tried, 0)
        if (chosen := search.chosen()) is not None:  # the next ones go where there is something else
            inside = chosen.logits[np.arange(len(crops)), pixels[..., 1].astype(int), pixels[..., 0].astype(int)] > 0
            pixels = pixels[inside.mean(1) < 0.5]
    if guess is not None:
        search.offer([crop.ask(box_round(crop.camera, guess)[None]) for crop in crops])
    chosen, grown = search.chosen(), None
    for _ in range(GROWTH_ROUNDS):
        if chosen is None or (grown is not None and chosen.area < LARGER * grown.area):
            break
        for body in filter(None, (search.solid(chosen.logits, level) for level in GROWTH_LOGITS)):
            search.offer([crop.ask_about(body, GROWTH_MARGIN) for crop in crops])
        chosen, grown = search.chosen(), chosen
    if chosen is None:
        return None
    solid = voxels.vote(list(chosen.logits > 0), DISSENT, list(chosen.logits > SURE_LOGIT))
    possible = chosen if clicked else search.chosen(POSSIBLE_QUALITY) or chosen  # a click means not its neighbours
    return solid and Found(solid, chosen.logits, search.solid(possible.logits) or solid)
