"""Join the pieces of a solve into one model, in the frame of the first placing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from iron_mi.capture.bounds import framed_sphere
from iron_mi.capture.colmap.process import run_colmap
from iron_mi.capture.feedback import Feedback
from iron_mi.capture.geometry import outside_hull, spread_directions
from iron_mi.capture.model import Placing, Setting
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.placings.motions import apart, moved, rotation_of
from iron_mi.capture.placings.outlines import Outlines, fits, fitting_motions, outlines_of
from iron_mi.capture.placings.pieces import Piece, examined
from iron_mi.capture.setting.find import colour_masks

__all__ = ["Assembly", "assemble"]

_UNMOVED = 0.003  # of the object's size
_SAME_UP = np.cos(np.radians(20))
_MARGIN = 0.02  # of the object's size: round its hull, and above its support
_NO_FIT = "neither the object's texture nor its outline fits the other photographs"
_SYMMETRIC = "the object's outline fits the other photographs in several ways, and no texture tells which"
_CONTRADICTED = "the object's outline fits the other photographs, but its texture does not"


class Assembly(NamedTuple):
    first: Piece
    """The first placing, whose setting has the others."""
    placing: dict[str, int]
    """Of each photograph that is used."""
    left_out: list[tuple[list[str], str]]
    """Runs of photographs, each with the reason."""


def assemble(
    pieces: Sequence[Piece], copies: Sequence[str], output: Path, options: CaptureOptions, feedback: Feedback
) -> Assembly:
    """Write the largest set of pieces that can be joined to `output`, as one model. They are in shooting order."""
    joiner = _Joiner(pieces, copies, options, feedback)
    joiner.join_all()
    kept = max(joiner.sets, key=lambda indices: sum(len(pieces[index].views) for index in indices))
    back = np.linalg.inv(joiner.motions[min(kept)])
    motions = {index: back @ joiner.motions[index] for index in sorted(kept)}
    models = [(str(pieces[index].solved.model), motion.tolist()) for index, motion in motions.items()]
    run_colmap(output, "merge", None, models=models, output=str(output))

    groups: list[list[int]] = []
    for index, motion in motions.items():
        same = (group for group in groups if _lay_alike(pieces[group[0]], motions[group[0]], pieces[index], motion))
        if (group := next(same, None)) is None:
            groups.append(group := [])
        group.append(index)
    first, *later = (_united([pieces[index].moved(motions[index]) for index in group], options) for group in groups)
    turns = [_turn(first, piece, motions[group[0]]) for piece, group in zip(later, groups[1:], strict=True)]
    placings = tuple(Placing(piece.setting.support, turn) for piece, turn in zip(later, turns, strict=True))
    points = np.vstack([first.points, *map(_object_points, later)])
    hull = next((piece for piece in (first, *later) if piece.carved), first).setting.hull
    return Assembly(
        first._replace(setting=Setting(hull, first.setting.support, points, placings)),
        {view.name: number for number, piece in enumerate([first, *later]) for view in piece.views},
        [([view.name for view in piece.views], joiner.reasons[i]) for i, piece in enumerate(pieces) if i not in kept],
    )


class _Joiner:
    def __init__(
        self, pieces: Sequence[Piece], copies: Sequence[str], options: CaptureOptions, feedback: Feedback
    ) -> None:
        self._pieces, self._copies, self._options, self._feedback = pieces, copies, options, feedback
        self.sets = [{index} for index in range(len(pieces))]
        self.motions = [np.eye(4) for _ in pieces]
        """From each piece's frame to that of its set."""
        self.reasons = [_NO_FIT] * len(pieces)
        self._outlines = cache(self._find_outlines)

    def join_all(self) -> None:
        """The surer way is tried on every pair before the next, and large pieces before small ones."""
        order = sorted(range(len(self._pieces)), key=lambda index: -len(self._pieces[index].views))
        ways: list[Callable[[int, int], np.ndarray | None]] = [self._as_solved, self._by_texture, self._by_outline]
        for way in ways:
            for fixed, moving in combinations(order, 2):
                ours, theirs = (next(each for each in self.sets if index in each) for index in (fixed, moving))
                if ours is not theirs and (motion := way(fixed, moving)) is not None:
                    motion = self.motions[fixed] @ motion @ np.linalg.inv(self.motions[moving])
                    for index in theirs:
                        self.motions[index] = motion @ self.motions[index]
                    self.sets.remove(theirs)
                    ours |= theirs

    def _as_solved(self, fixed: int, moving: int) -> np.ndarray | None:
        return np.eye(4) if self._pieces[fixed].solved.pose == self._pieces[moving].solved.pose else None

    def _by_texture(self, fixed: int, moving: int) -> np.ndarray | None:
        return self._register(fixed, moving, [])[0]

    def _by_outline(self, fixed: int, moving: int) -> np.ndarray | None:
        ours, theirs = self._outlines(fixed), self._outlines(moving)
        if ours is None or theirs is None:
            return None
        rigid = self._is_rigid(fixed, moving)
        if rigid and fits(ours, theirs, np.eye(4)) and self._register(fixed, moving, [np.eye(4)])[1]:
            return np.eye(4)  # nothing shows a move after all
        if not (guesses := fitting_motions(ours, theirs, rigid)):
            return None
        motion, open_guesses = self._register(fixed, moving, guesses)
        if motion is None and len(open_guesses) != 1:
            self.reasons[fixed] = self.reasons[moving] = _SYMMETRIC if open_guesses else _CONTRADICTED
            return None
        return guesses[open_guesses[0]] if motion is None else motion

    def _is_rigid(self, fixed: int, moving: int) -> bool:
        return self._pieces[fixed].solved.frame == self._pieces[moving].solved.frame

    def _register(self, fixed: int, moving: int, guesses: Sequence[np.ndarray]) -> tuple[np.ndarray | None, list[int]]:
        """The motion that the texture confirms, and the guesses that it does not contradict."""
        sides = [_side(self._pieces[index]) for index in (fixed, moving)]
        found = run_colmap(
            self._pieces[fixed].solved.model, "register", self._feedback, sides=sides, copies=self._copies,
            guesses=[guess.tolist() for guess in guesses], rigid=self._is_rigid(fixed, moving),
        )  # fmt: skip
        return None if found["motion"] is None else np.array(found["motion"]), found["open"]

    def _find_outlines(self, index: int) -> Outlines | None:
        piece = self._pieces[index]
        if not piece.carved:
            return None
        focus, radius, _ = framed_sphere(piece.views, piece.points)
        found = colour_masks(piece.solved.model, piece.views, piece.setting.support, focus, radius, self._options)
        return outlines_of(*found, piece.setting.hull)


def _side(piece: Piece) -> dict[str, object]:
    """Where the worker is to look for the object."""
    hull, support = piece.setting.hull, piece.setting.support
    if not piece.carved:
        focus, radius, _ = framed_sphere(piece.views, piece.points)
        hull = focus + radius * spread_directions(64)
    floor = [*support.normal.tolist(), support.height + _MARGIN * _size(hull)] if support else [0, 0, 0, -1]
    return {"folder": str(piece.solved.model), "hull": hull.tolist(), "floor": floor}


def _size(hull: np.ndarray) -> float:
    return float(np.linalg.norm(np.ptp(hull, axis=0)))


def _lay_alike(first: Piece, ours: np.ndarray, second: Piece, theirs: np.ndarray) -> bool:
    """Whether two pieces, each with its motion, are of one placing."""
    if first.solved.frame == second.solved.frame:
        hull = first.setting.hull
        return first.solved.pose != second.solved.pose and apart(ours, theirs, hull) < _UNMOVED * _size(
            moved(ours, hull)
        )
    return bool(rotation_of(ours) @ first.up @ (rotation_of(theirs) @ second.up) > _SAME_UP)


def _united(pieces: Sequence[Piece], options: CaptureOptions) -> Piece:
    """Of one placing, in one frame."""
    if len(pieces) == 1:
        return pieces[0]
    views, points = [view for piece in pieces for view in piece.views], np.vstack([piece.points for piece in pieces])
    return examined(pieces[0].solved, views, points, options)


def _turn(first: Piece, later: Piece, motion: np.ndarray) -> np.ndarray:
    """From the object's frame to the room's. Without a table in common, each placing is taken to start at one spot."""
    if first.solved.frame == later.solved.frame and first.solved.pose != later.solved.pose:
        return rotation_of(motion).T
    ours, theirs = ([piece.up, piece.views[0].camera.camera_to_world[:3, 2]] for piece in (first, later))
    return Rotation.align_vectors(ours, theirs, [np.inf, 1])[0].as_matrix()


def _object_points(piece: Piece) -> np.ndarray:
    hull, support = piece.setting.hull, piece.setting.support
    points = piece.points[outside_hull(hull, piece.points) < _MARGIN]
    return points[points @ support.normal - support.height > _MARGIN * _size(hull)] if support else points
