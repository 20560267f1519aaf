"""Without a flash: whether the object mirrors so much of the room that descent would dent it to follow the images."""

from __future__ import annotations

import torch

from iron_mi.training.init.lights import MIN_VIEWS, room_irradiance
from iron_mi.training.scene.observations import observe
from iron_mi.training.scene.outliers import DARKEST
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.surface_sweep import RINGS

MIRROR_LIKE = 0.13
"""The mean deviation of log albedo among a point's views, at the median point. Glossy paint has about half of this."""
POINTS = 3000


@torch.no_grad()
def is_mirror_like(scene: TrainingScene) -> bool:
    """Of the proxy mesh as it stands."""
    mesh, problem = Proxy(scene.mitsuba), scene.problem
    points, normals = (problem.points.new_tensor(part.T) for part in (mesh.vertices, mesh.normals))
    scene.refresh()
    grey = observe(scene, points, normals).radiance.mean(0).T
    seen, chosen = grey.isfinite(), slice(None, None, len(grey) // POINTS + 1)
    # Averaging over the surface removes noise, and the misalignment of fine texture.
    total, count = (mesh.smoothed(part.cpu().numpy(), RINGS) for part in (grey.nan_to_num(), seen.float()))
    floor = DARKEST * problem.evidence.brightness + problem.evidence.noise
    radiance = grey.new_tensor(total / count.clip(1e-6)).clamp(min=floor).where(seen, torch.nan)[chosen]
    albedo = (radiance / room_irradiance(scene, points[:, chosen], normals[:, chosen]).T).log()
    deviation = (albedo - albedo.nanmedian(1, keepdim=True).values).abs().nanmean(1)
    return bool(deviation[seen[chosen].sum(1) >= MIN_VIEWS].nanmedian() >= MIRROR_LIKE)
