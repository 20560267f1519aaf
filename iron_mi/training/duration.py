"""How long a fit of MLPs would take, from timing them on this machine."""

from __future__ import annotations

import time
from collections.abc import Callable

import torch
from torch import Tensor

from iron_mi.fields.model import Model
from iron_mi.training.presets import PRESETS, Settings
from iron_mi.training.randomness import seeded

TIMED_POINTS, TIMINGS = 1024, 3
HITS = 0.5, 0.65
"""In each stage, the share of the rays that usually meets the object. The others cost nothing."""
UPKEEP = 1.3
"""The factor for all but the rendered points: probes, edges, the lattice, the proxy mesh and Dr.Jit's kernels."""
UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def _seconds_a_point(shade: Callable[[Tensor], list[Tensor]]) -> float:
    """Forward and backward. The least of a few timings, since the first also loads code."""
    points, timings = torch.rand(3, TIMED_POINTS) - 0.5, []
    for _ in range(TIMINGS):
        start = time.perf_counter()
        torch.cat(shade(points)).sum().backward()
        timings.append(time.perf_counter() - start)
    return min(timings) / TIMED_POINTS


def cpu_seconds(settings: Settings) -> float:
    """Of both stages, with torch's present threads."""
    volume, surface = settings.volume, settings.surface
    with seeded(0), torch.enable_grad():
        model = Model(settings.fields)
        sample = _seconds_a_point(lambda x: [model.shade(x, model.sdf.local(x), view=x).materials.diffuse])
        hit = _seconds_a_point(lambda x: [*model.surface(x).materials])
    samples = volume.steps * volume.rays * volume.samples * HITS[0]
    hits = surface.steps * surface.tiles * surface.tile_pixels**2 * HITS[1]
    return UPKEEP * (samples * sample + hits * hit)


def in_words(seconds: float) -> str:
    unit = next((unit for unit, length in UNITS.items() if seconds >= 2 * length), "seconds")
    return f"{seconds / UNITS[unit]:.0f} {unit}"


def paper_on_cpu() -> str:
    paper, mlp = (in_words(cpu_seconds(PRESETS[name])) for name in ("paper", "mlp"))
    return (
        f"All the steps of --preset paper would take about {paper} on this CPU. "
        f"--preset mlp is the same method with smaller networks, and would take about {mlp}."
    )
