"""What both stages do: rounds of steps, each of which replays the same kernels on new tiles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.fields import length
from iron_mi.kernels.memory import packet
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.scene.scene import Shot, Studio
from iron_mi.training.scene.view_errors import Audit
from iron_mi.training.tuning import descent as tuning

NEAR, ANYWHERE, ON_SURFACE, IN_SIGHT, IN_CORE = range(5)
"""What is known of a probe. Those near the surface come in pairs."""


class Probes(NamedTuple):
    """Points at which the priors look at the SDF. An idle one has a negative role."""

    point: mi.Point3f
    role: mi.Float
    distance: mi.Float
    slope: mi.Float
    normal: mi.Normal3f


def pick(points: Tensor, count: int) -> Tensor:
    return points[:, torch.randint(points.shape[1], (count,), device=points.device)]


def share_of(points: Tensor, most: int) -> int:
    """How many probes of a step go to known points. A few, which may be false, must not get the weight of many."""
    return min(most, -(-points.shape[1] // tuning.POINTS_PER_PROBE))


class Stage(ABC):
    name: str
    integrator: Any
    tiling: Tiling
    solid = False

    def __init__(self, studio: Studio, optimiser: Optimiser, tiles: int, probes: int) -> None:
        """A step renders `tiles`, and looks at the fields at `probes` points for the priors."""
        self.studio, self.problem, self.optimiser = studio, studio.problem, optimiser
        device = self.problem.model.device
        self._batch = studio.memory.share(torch.zeros(tiles, 4, dtype=torch.int32, device=device))
        """Each tile's view and centre, and the step's number."""
        self._probes = studio.memory.share(torch.zeros(probes, 4, device=device))
        """Each point, and its part in the priors."""

    @abstractmethod
    def round(self, number: int, progress: float) -> float:
        """Take the steps from `number`, and return their mean error."""

    @abstractmethod
    def audit(self) -> Audit: ...

    @abstractmethod
    def losses(self, shot: Shot, seed: mi.UInt32) -> list[mi.Float]: ...

    def watch(self, seen: ShadedPoints) -> None:  # noqa: B027
        """Look at the gradients that reached the shaded points."""

    def probes(self) -> Probes:
        *coordinates, role = packet(self._probes.values, dr.arange(mi.UInt32, len(self._probes.tensor)), 4)
        point = mi.Point3f(*coordinates)
        distance, gradient = self.studio.shape.bridge.fields.local(point, role >= 0)
        return Probes(point, role, distance, length(gradient), mi.Normal3f(gradient / length(gradient)))

    def arrange(self, groups: dict[int, Tensor], steps: int) -> Tensor:
        """Deal 3×N points of each role out to some steps, and fill up with idle probes."""
        pad = torch.nn.functional.pad
        probes = torch.cat(
            [pad(group, (0, 0, 0, 1), value=role).view(4, steps, -1) for role, group in groups.items()], 2
        )
        return pad(probes.transpose(0, 1), (0, len(self._probes.tensor) - probes.shape[2]), value=-1)

    def take_steps(self, number: int, weights: Tensor, probes: Callable[[int], Tensor]) -> None:
        """Draw tiles by the `weights` of their cells. `probes` gives 4×N for each of some steps."""
        problem, steps, tiles = self.problem, self.problem.settings.round_steps, len(self._batch.tensor)
        view, centre = problem.errors.draw(tiles * steps, weights * problem.trusted[problem.errors.view])
        batches = torch.cat([view[None], centre, torch.full_like(view[None], number)]).T.view(tiles, steps, 4)
        self.studio.refresh()
        for step, points in enumerate(probes(steps)):
            self._batch.tensor.copy_(batches[:, step])
            self._batch.tensor[:, 3] += step
            self._probes.tensor.copy_(points.T)
            self.backpropagate()
            self.optimiser.step_grids()
        self.studio.pass_gradients()

    @cached_property
    def backpropagate(self) -> Callable[[], None]:
        """Render the batch and give every unknown the gradient of the losses."""
        studio = self.studio
        return studio.memory.replayed(self._backpropagate, studio.scene, enabled=studio.fields is not None)

    def _backpropagate(self) -> None:
        studio, tile = self.studio, dr.arange(mi.UInt32, len(self._batch.tensor))
        view, x, y = (self._batch[4 * tile + column] for column in range(3))
        seed, fixed = mi.UInt32(self._batch[3]), studio.fields is not None
        with studio.tracking():
            shot = studio.expose(
                self.integrator, self.tiling, mi.UInt32(view), mi.Point2i(x, y), seed, fixed, self.solid
            )
            for loss in filter(dr.grad_enabled, self.losses(shot, seed)):
                dr.set_grad(loss, 1)
                dr.enqueue(dr.ADMode.Backward, loss)
            dr.traverse(dr.ADMode.Backward, dr.ADFlag.ClearEdges)
            if shot.seen is not None:
                self.watch(shot.seen)
