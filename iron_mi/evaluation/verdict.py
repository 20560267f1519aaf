"""Whether a fit is good, and what its user should know about it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import mitsuba as mi
import numpy as np
import torch

from iron_mi.fields.lattice import Lattice, value_at
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import length
from iron_mi.training.edits.concavities import enclosure, shows_shading, unconstrained
from iron_mi.training.init.materials import BRIGHT_QUANTILE
from iron_mi.training.scene.observations import lines_of_sight
from iron_mi.training.scene.outliers import ViewErrors, point_errors
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stages.surface import SurfaceStage

POOR_ERROR, FAILED_ERROR = 0.18, 0.4
"""Of the mean relative error. docs/results.md has those of good fits."""
POOR_UNCOVERED = 0.01
POOR_LEFT_OUT, POOR_UNSEEN = 1 / 3, 0.2
UNRESOLVED_SHARE, UNRESOLVED_FACTOR, UNRESOLVED_ERROR = 0.1, 1.5, 0.1
"""Concavities that no texture places are unresolved if they are this share of the visible surface, and are dark, or
had no flash, or have a median error this many times that of the rest, and this high."""
LID_ALBEDO, LID_ALPHA, LID_ENCLOSURE, LID_DEPTH, LID_SHARE = 0.007, 0.4, 0.3, 0.1, 0.04
"""A dark opening that the fit has closed over: so black beside the object's bright parts, so rough, in a saddle, no
deeper in the hull, and on this share of the surface."""
NOTABLE_SHARE = 0.005
POINTS, NAMED = 4000, 8
CHECK = "Check the cameras, the bounds and the flash with `iron-mi inspect`."


class Verdict(NamedTuple):
    grade: Literal["good", "poor", "failed"]
    sentence: str

    @property
    def failure(self) -> str | None:
        return self.sentence if self.grade == "failed" else None


def judge(stage: SurfaceStage, errors: ViewErrors, unseen: dict[str, float], shortfall: str | None) -> Verdict:
    """`unseen` is as `unseen_parts` gives it, and `shortfall` as `want_of_steps` does. That replaces other advice."""
    scene, trusted = stage.scene, stage.problem.trusted
    error, uncovered = errors.error[trusted].mean().item(), errors.uncovered[trusted].mean().item()
    differs = f"it differs from its own photographs by {error:.0%} of their brightness"
    if not error < FAILED_ERROR:
        return Verdict("failed", f"The fit failed: {differs}. {shortfall or CHECK}")
    if share_at_bounds(scene) > 0.5:
        return Verdict("failed", f"The fit failed: the surface swelled to fill the bounds. {shortfall or CHECK}")
    faults = {}
    if uncovered > POOR_UNCOVERED:
        faults[f"it leaves {uncovered:.0%} of the object's pixels uncovered"] = (
            "Look at the silhouettes in the report. If they are right, add views of the parts that the renders lack."
        )
    if (guessed := sum(unseen.values()) - unseen.get("underside", 0)) > POOR_UNSEEN:
        faults[f"{guessed:.0%} of its surface is a guess, besides the underside"] = (
            "Go all the way round, at several heights."
        )
    if _has_unresolved_concavity(stage):
        light = "" if stage.problem.flash_share else ", with the flash"
        faults["the inside was not resolved"] = f"Add views that look straight into it, close to each other{light}."
    if error > POOR_ERROR:
        faults[differs] = (
            "Keep the light the same from one photograph to the next. For the best result, use the flash in a dim room."
        )
    if (~trusted).float().mean() > POOR_LEFT_OUT:
        faults["many photographs disagree with it"] = "Keep the object still, and move 10 to 15° between photographs."
    if faults:
        return Verdict("poor", f"This is a poor fit: {', and '.join(faults)}. {shortfall or ' '.join(faults.values())}")
    return Verdict("good", f"This is a good fit: {differs}.")


def _has_unresolved_concavity(stage: SurfaceStage) -> bool:
    """No silhouette shows a concavity, and the mean error hides it. So its texture or its shading must place it."""
    points, normals = _spread_points(stage.scene)
    errors = point_errors(stage.scene, stage.renderer, points, normals).cpu().numpy()
    seen, hull = np.isfinite(errors), stage.problem.evidence.hull
    if hull is not None:
        lid = over_dark_opening(stage.problem.model, stage.scene.mitsuba, points, normals, hull)
        if lid[seen].sum() > LID_SHARE * seen.sum():
            return True
    stage.anchors.measure()
    matched = np.vstack([stage.anchors.points, stage.problem.points.T.cpu().numpy()])  # the second has a lining's
    free = unconstrained(stage.scene.mitsuba, points.T.cpu().numpy(), normals.T.cpu().numpy(), matched)
    inside, rest = errors[seen & free], errors[seen & ~free]
    if len(inside) <= UNRESOLVED_SHARE * seen.sum() or not len(rest):
        return False
    is_shaded = stage.problem.flash_share and shows_shading(stage.problem.model, points)[seen & free].mean() > 0.5
    return bool(not is_shaded or np.median(inside) > max(UNRESOLVED_FACTOR * np.median(rest), UNRESOLVED_ERROR))


@torch.no_grad()
def over_dark_opening(
    model: Model, scene: mi.Scene, points: torch.Tensor, normals: torch.Tensor, hull: Lattice
) -> np.ndarray:
    """Which of 3×N points lie in a saddle near the hull, and are darker than any paint.

    Black gloss is too, but has a highlight. Matches prove nothing there, since an opening's rim matches just behind it.
    """
    materials = model.materials_at(points)
    albedo = materials.diffuse.amax(0)
    dark = (albedo < LID_ALBEDO * albedo.quantile(BRIGHT_QUANTILE)) & (materials.alpha[0] > LID_ALPHA)
    shallow = (dark & (value_at(hull.values, points) > -LID_DEPTH)).cpu().numpy()
    return shallow & (enclosure(scene, points.T.cpu().numpy(), normals.T.cpu().numpy()) >= LID_ENCLOSURE)


def share_at_bounds(scene: TrainingScene) -> float:
    return (length(scene.shape.unit_vertices) > 0.98).float().mean().item()


def _spread_points(scene: TrainingScene) -> tuple[torch.Tensor, torch.Tensor]:
    vertices, normals, _ = scene.shape.arrays()
    step, like = len(vertices) // POINTS + 1, scene.problem.points
    return like.new_tensor(vertices[::step].T), like.new_tensor(normals[::step].T)


def unseen_parts(scene: TrainingScene, up: np.ndarray) -> dict[str, float]:
    """The share of the surface that no photograph shows, by where it lies."""
    points, normals = _spread_points(scene)
    unseen, rising = (
        ~lines_of_sight(scene, points, normals).any(0),
        normals.new_tensor(up / np.linalg.norm(up)) @ normals,
    )
    places = {"underside": rising < -0.5, "sides and concavities": rising.abs() <= 0.5, "upward faces": rising > 0.5}
    shares = {name: (unseen & place).float().mean().item() for name, place in places.items()}
    return {name: share for name, share in shares.items() if share > NOTABLE_SHARE}


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if len(names) > NAMED else "")


def light_note(problem: Problem, names: Sequence[str]) -> str:
    """What lit the object, and what that lets the fit find."""
    share, fired = problem.flash_share.item(), problem.rig.fired.tolist()
    if not share:
        return (
            "No flash lit these photographs, so the shape rests on silhouettes and texture. Roughness, metal and the "
            "albedo's scale are less sure than under a flash."
        )
    unlit = [name for name, lit in zip(names, fired, strict=True) if not lit]
    lit = f"The flash gave about {round(share, 1):.0%} of the light on the object."
    return lit + f" These photographs had only the room's light: {_listed(unlit)}." * bool(unlit)


def cautions(scene: TrainingScene, errors: ViewErrors, names: Sequence[str]) -> list[str]:
    found, left_out, unlit = [], ~scene.problem.trusted, errors.unlit()
    causes = (
        (unlit, "the flash did not fire"),
        (~unlit, "they disagree with the rest, as a wrong camera or a hand would"),
    )
    for which, cause in causes:
        if chosen := [names[view] for view in (left_out & which).nonzero().flatten().tolist()]:
            found.append(f"These photographs were left out of the fit, because {cause}: {_listed(chosen)}.")
    if 0.1 < share_at_bounds(scene) <= 0.5:
        found.append("The bounds cut off much of the object. If that is not its stand, raise --radius.")
    return found
