"""What a mask file holds, and what it means by it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iron_mi.capture.model import View
from iron_mi.capture.options import MaskKind
from iron_mi.capture.pictures.decode import Header, decode
from iron_mi.capture.pictures.planes import alpha_of, mask_of, resize
from iron_mi.capture.threads import in_threads
from iron_mi.capture.wording import some_of

__all__ = ["interpret_masks"]

_SIDE = 64
_ALPHA_SAMPLES = 8
_NEARLY_ALL = 0.8


class _Shape(NamedTuple):
    """A mask, reduced to a small square."""

    white: np.ndarray
    blank: bool
    """White throughout, at its full size."""

    @property
    def border(self) -> float:
        return float(np.mean([self.white[0], self.white[-1], self.white[:, 0], self.white[:, -1]]))

    @property
    def is_open(self) -> bool:
        """Whether the white runs out of the picture, as that of an object does not."""
        corners = self.white[:: _SIDE - 1, :: _SIDE - 1]  # a bust may fill the lower two
        return bool(self.border > 0.5 or corners[0].all() or corners.sum() > 2 or self.white.mean() > _NEARLY_ALL)

    @property
    def hides_the_middle(self) -> bool:
        y, x = np.nonzero(~self.white)
        reach = np.maximum(np.abs(x + 0.5 - _SIDE / 2), np.abs(y + 0.5 - _SIDE / 2)) / (_SIDE / 2)
        return bool(self.border > 0.6 and reach.size and reach.mean() < 0.6)  # ⅔ if it is spread evenly

    @property
    def is_crop(self) -> bool:
        """A rectangle, or a lens's circle that reaches the frame."""
        box = self.white.any(0).sum() * self.white.any(1).sum()
        return bool(box and (self.white.sum() >= box - 4 or self.border > 0))


def interpret_masks(
    views: Sequence[View], headers: Sequence[Header | None], choice: MaskKind
) -> tuple[list[View], list[str]]:
    """Give each view its `mask_kind`, and say where that is not the silhouette that masks usually are."""
    if choice != "auto":
        return [replace(view, mask_kind=choice) for view in views], []
    files = list(dict.fromkeys(view.mask for view in views if view.mask))
    shapes = dict(zip(files, in_threads(lambda path: _shape(mask_of(path)), files), strict=True))
    kinds = _kinds(shapes, [view.mask for view in views if view.mask])
    alpha_kind = _alpha_kind([(v.photo, h) for v, h in zip(views, headers, strict=True) if h and not v.mask])
    interpreted, remarks = [], {remark: list[str]() for remark in _REMARKS}
    for view, header in zip(views, headers, strict=True):
        kind = kinds[view.mask] if view.mask else alpha_kind if header and header.alpha else "outline"
        blank = view.mask is not None and shapes[view.mask].blank
        remarks.get("blank" if blank else kind, []).append(view.name)
        interpreted.append(replace(view, mask_kind=kind))
    return interpreted, [_REMARKS[key].format(some_of(names, len(views))) for key, names in remarks.items() if names]


_REMARKS = {
    "blank": "All-white masks: those of {} show no outline, so these are fitted as if they had none.",
    "usable": "Masks that are no outlines: those of {} seem to say which pixels to use. What is black is left out, "
    "and what is white may be background. If white is the object, pass --mask-kind outline.",
    "inverted": "Inverted masks: those of {} are black on the object and white around it, and are read so. "
    "If they are not, pass --mask-kind outline or --mask-kind usable.",
}


def _shape(mask: np.ndarray) -> _Shape:
    return _Shape(resize(np.ascontiguousarray(mask), (_SIDE, _SIDE)) > 0.5, bool(mask.min() > 0.5))


def _kinds(shapes: dict[Path, _Shape], uses: Sequence[Path]) -> dict[Path, MaskKind]:
    """One tool made a capture's masks, so most of them decide for the rest."""
    kinds: dict[Path, MaskKind] = {path: "usable" if shape.blank else "outline" for path, shape in shapes.items()}
    drawn = {path: shape for path, shape in shapes.items() if not shape.blank and shape.white.any()}
    voters = [drawn[path] for path in uses if path in drawn]
    if not voters:
        return kinds

    def most(flags: Sequence[bool]) -> bool:
        return 2 * sum(flags) > len(flags)

    # An object's silhouette changes from view to view, unless it is round.
    fixed = len(voters) > 2 and all(np.array_equal(shape.white, voters[0].white) for shape in voters)
    if most([shape.hides_the_middle for shape in voters]):
        return kinds | {path: "inverted" for path, shape in drawn.items() if shape.is_open}
    if most([shape.is_open for shape in voters]) or (fixed and (len(drawn) == 1 or voters[0].is_crop)):
        return dict.fromkeys(shapes, "usable")
    # A segmenter now and then picks the background instead. In a close-up, what is black is far smaller.
    least = np.median([shape.white.mean() for shape in voters]) / 3
    return kinds | {p: "inverted" for p, s in drawn.items() if s.hides_the_middle and 1 - s.white.mean() > least}


def _alpha_kind(photos: Sequence[tuple[Path | None, Header]]) -> MaskKind:
    """Undistorting or straightening a picture leaves a transparent rim, which is no silhouette either."""
    candidates = [(photo, header) for photo, header in photos if photo and header.alpha]

    def share(candidate: tuple[Path, Header]) -> float | None:
        alpha = alpha_of(decode(*candidate))
        return None if alpha is None else float(alpha.mean())

    shares = in_threads(share, candidates[:: len(candidates) // _ALPHA_SAMPLES + 1])
    stated = [value for value in shares if value is not None]
    return "usable" if stated and min(stated) > _NEARLY_ALL else "outline"
