"""Signed distance fields, negative inside, that start as a sphere."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from iron_mi.fields.config import FieldConfig
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.mlp import DeepMLP, SmallMLP, positional, softplus
from iron_mi.fields.stencil import AXES, VALUE

BOUND = 0.99
"""Every field is cut off at this radius, which closes a surface that leaves the bounds."""


class Local(NamedTuple):
    """A field at N points."""

    distance: Tensor
    gradient: Tensor
    feature: Tensor
    jet: Tensor | None = None
    """What a grid read there, for `SDF.local` to use again."""


def length(vectors: Tensor) -> Tensor:
    # torch.linalg.norm is many times slower along the leading axis.
    return (vectors.square().sum(0) + 1e-12).sqrt()


class SDF(nn.Module, ABC):
    floor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("floor", torch.tensor([0.0, 0.0, 0.0, -2.0, 0.0]))
        """The normal and height of a plane, and the thickness of a slab under it, below which nothing is solid."""

    def _limits(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """How far outside the bounds, and how far below the floor."""
        return length(points) - BOUND, self.floor[3] - self.floor[4] - self.floor[:3] @ points

    def uncut_distance(self, points: Tensor) -> Tensor:
        """Without the bounds and the floor."""
        return self._distance(points)

    def distance(self, points: Tensor) -> Tensor:
        distance, (outside, below) = self._distance(points), self._limits(points)
        if self.floor[4]:
            distance = torch.minimum(distance, -below - self.floor[4])
        return torch.maximum(distance, torch.maximum(outside, below))

    def local(self, points: Tensor, same_place: Local | None = None) -> Local:
        """Distance, gradient and features, differentiable in the weights and the points.

        `same_place` is an earlier result at points of the same value, which may spare a look-up.
        """
        local, (outside, below) = self._local(points, same_place), self._limits(points)
        if self.floor[4]:
            on_slab = (above := -below - self.floor[4]) < local.distance
            local = local._replace(
                distance=above.where(on_slab, local.distance),
                gradient=self.floor[:3, None].where(on_slab, local.gradient),
            )
        limit = torch.maximum(outside, below)
        if not (cut := limit > local.distance).any():
            return local
        normal = torch.where(outside > below, points / (outside + BOUND), -self.floor[:3, None])
        return local._replace(distance=limit.where(cut, local.distance), gradient=normal.where(cut, local.gradient))

    @abstractmethod
    def _distance(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def _local(self, points: Tensor, same_place: Local | None) -> Local: ...


class GridSDF(SDF):
    """S(x) = |x| − r + Σ cellₗ·fₗ(x) + MLP(f(x)), over quadratic B-spline levels fₗ. The MLP is optional.

    The gradient follows from the grid's Jacobian by the chain rule, so there is no double backward.
    """

    cells: Tensor
    MLP_SCALE = 0.05

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        self.initial_radius, levels = config.initial_radius, config.sdf_levels
        self.grid = GridEncoding(levels, 1, 2, [config.sdf_rows] * len(levels), in_cells=True)
        self.mlp = SmallMLP(len(levels), config.hidden, 1) if config.hidden else None
        self.register_buffer("cells", torch.tensor([2 / n for n in levels]), persistent=False)

    @property
    def _is_plain_sum(self) -> bool:
        return self.mlp is None and not torch.is_grad_enabled()

    def _combine(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """What the levels add to the sphere, and the MLP's hidden layer."""
        learned = self.cells[: len(levels)] @ levels
        if self.mlp is None:
            return learned, levels[:0]
        hidden = self.mlp.activations(levels)
        return learned + self.MLP_SCALE * self.mlp.outer[0] @ hidden, hidden

    def _distance(self, points: Tensor) -> Tensor:
        learned = self.grid.total(points)[0, 0] if self._is_plain_sum else self._combine(self.grid(points)[0])[0]
        return length(points) - self.initial_radius + learned

    def _local(self, points: Tensor, same_place: Local | None) -> Local:
        radius = length(points)
        if self._is_plain_sum:
            total = self.grid.total(points, [VALUE, *AXES])[:, 0]
            return Local(radius - self.initial_radius + total[0], points / radius + total[1:], total[:0])
        jet = self.grid.jet(points) if same_place is None or same_place.jet is None else same_place.jet
        levels, *slopes = self.grid.follow(jet, points).squeeze(1).unbind()
        (learned, hidden), by_level = self._combine(levels), self.cells[: len(levels), None]
        if self.mlp is not None:
            through = self.mlp.inner[:, : len(levels)].T * (self.MLP_SCALE * self.mlp.outer)
            linear = by_level + through.sum(1, keepdim=True)
            by_level = torch.addmm(linear, through, hidden * hidden, alpha=-1)  # tanh' = 1 − tanh²
        gradient = points / radius + torch.stack([(slope * by_level).sum(0) for slope in slopes])
        return Local(radius - self.initial_radius + learned, gradient, hidden, jet)


class PaperSDF(SDF):
    """An MLP on six frequencies, with a skip halfway, whose outputs are the distance and the features."""

    FREQUENCIES = 6
    DISTANCE, FEATURES = slice(1), slice(1, None)
    """Computed apart, so that neither a lattice nor the normal's double backward pays for the features."""

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        inputs, width, depth = 3 + 6 * self.FREQUENCIES, config.mlp_width, config.mlp_depth
        self.mlp = DeepMLP(inputs, 1 + width, width, depth, depth // 2, softplus)
        with torch.no_grad():  # geometric initialisation: roughly |x| − r
            for index, layer in enumerate(self.mlp.hidden):
                assert isinstance(layer, nn.Linear)
                layer.weight.normal_(0, math.sqrt(2 / width))
                layer.bias.zero_()
                if index in (0, self.mlp.skip):
                    layer.weight[:, 3 - inputs :] = 0
            self.mlp.head.weight[0].normal_(math.sqrt(math.pi / width), 1e-4)
            self.mlp.head.bias[0] = -config.initial_radius

    def _distance(self, points: Tensor) -> Tensor:
        return self.mlp.outputs(self.mlp.last_hidden(positional(points, self.FREQUENCIES)), self.DISTANCE)[0]

    def _local(self, points: Tensor, same_place: Local | None) -> Local:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = points if points.requires_grad else points.detach().requires_grad_()
            hidden = self.mlp.last_hidden(positional(inputs, self.FREQUENCIES))
            distance = self.mlp.outputs(hidden, self.DISTANCE)[0]
            (gradient,) = torch.autograd.grad(distance.sum(), inputs, create_graph=differentiable)
        feature = self.mlp.outputs(hidden, self.FEATURES)
        return Local(distance if differentiable else distance.detach(), gradient, feature)
