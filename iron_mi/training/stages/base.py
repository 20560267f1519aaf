"""What both stages do: rounds of steps, each of which replays the same kernels on new tiles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.scene.outliers import ViewErrors
from iron_mi.training.scene.scene import Batch, TileRenderer, TrainingScene
from iron_mi.training.stages.probes import ProbeBuffer

MLP_RATE = 0.1
"""Of a grid's learning rate, for an MLP beside it, whose every weight reaches everywhere."""
BACKGROUND_RATE = 2e-3


@dataclass(frozen=True)
class DescentOptions:
    """For both stages."""

    round_steps: int = 4
    """The grids move at every step. All else moves once in this many, which leaves little to do between kernels."""
    regularise_samples: bool = True
    """Which costs no look-ups. Otherwise the regularisers act on the probes alone."""
    importance_sampling: bool = True
    """Spend rays where the error is, instead of uniformly."""
    gamma: float = 4.0
    """Of the curve that errors are measured on. A model's error is proportional to the brightness, so dark parts
    need a steeper curve than sRGB to count."""
    gamma_offset: float = 0.003
    """Below this the curve is about linear. Noise raises it."""


class Stage(ABC):
    name: str
    renderer: TileRenderer
    solid = False
    """As in `TrainingScene.render`."""

    def __init__(
        self, scene: TrainingScene, optimiser: Optimiser, descent: DescentOptions, tiling: Tiling, tiles: int,
        probes: int,
    ) -> None:  # fmt: skip
        """A step renders `tiles`, and evaluates `probes`."""
        self.scene, self.problem, self.optimiser = scene, scene.problem, optimiser
        self.descent, self.tiling, self.probes = descent, tiling, ProbeBuffer(scene, probes)
        self._tiles = scene.memory.share(torch.zeros(tiles, 4, dtype=torch.int32, device=self.problem.model.device))
        """Each tile's view and centre, and the step's number."""

    @abstractmethod
    def round(self, number: int, progress: float) -> float:
        """Take the steps from `number`, and return their mean error."""

    @abstractmethod
    def losses(self, batch: Batch, seed: mi.UInt32) -> list[mi.Float]:
        """Every term of the objective. Each is an array whose sum is the term."""

    @abstractmethod
    def follow_surface(self) -> None:
        """Bring up to date whatever stands in for the SDF."""

    @abstractmethod
    def view_errors(self) -> ViewErrors: ...

    def after_backward(self, shaded: ShadedPoints) -> None:  # noqa: B027
        """A hook for reading the gradients that reached the shaded points."""

    def take_steps(self, number: int, weights: Tensor, draw_probes: Callable[[int], dict[int, Tensor]]) -> None:
        """Draw tiles by the `weights` of their cells. `draw_probes` gives the points of each role for some steps."""
        problem, steps, tiles = self.problem, self.descent.round_steps, len(self._tiles.tensor)
        view, centre = problem.errors.draw(tiles * steps, weights * problem.trusted[problem.errors.view])
        batches = torch.cat([view[None], centre, torch.full_like(view[None], number)]).T.view(tiles, steps, 4)
        self.scene.refresh()
        for step, probes in enumerate(self.probes.deal(draw_probes(steps), steps)):
            self._tiles.tensor.copy_(batches[:, step])
            self._tiles.tensor[:, 3] += step
            self.probes.set(probes)
            self.backpropagate()
            self.optimiser.step_grids()
        self.scene.pass_gradients()

    @cached_property
    def backpropagate(self) -> Callable[[], None]:
        """Render the tiles and give every unknown the gradient of the losses."""
        scene = self.scene
        return scene.memory.replayed(self._backpropagate, scene.mitsuba, enabled=scene.fields is not None)

    def _backpropagate(self) -> None:
        scene, tile = self.scene, dr.arange(mi.UInt32, len(self._tiles.tensor))
        view, x, y = (self._tiles[4 * tile + column] for column in range(3))
        seed, fixed = mi.UInt32(self._tiles[3]), scene.fields is not None
        with scene.tracking():
            batch = scene.render(self.renderer, self.tiling, mi.UInt32(view), mi.Point2i(x, y), seed, fixed, self.solid)
            for loss in filter(dr.grad_enabled, self.losses(batch, seed)):
                dr.set_grad(loss, 1)
                dr.enqueue(dr.ADMode.Backward, loss)
            dr.traverse(dr.ADMode.Backward, dr.ADFlag.ClearEdges)
            if batch.shaded is not None:
                self.after_backward(batch.shaded)
