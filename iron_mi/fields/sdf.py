"""Signed distance fields, negative inside, that start as a sphere."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from iron_mi.fields.config import FieldConfig
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.mlp import WIDTH, DeepMLP, SmallMLP, positional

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
    def distance(self, points: Tensor) -> Tensor:
        return torch.maximum(self._distance(points), length(points) - BOUND)

    def local(self, points: Tensor, same_place: Local | None = None) -> Local:
        """Distance, gradient and features, differentiable in the weights and the points.

        `same_place` is an earlier result at points of the same value, which may spare a look-up.
        """
        local, radius = self._local(points, same_place), length(points)
        cut = radius - BOUND > local.distance
        if not cut.any():
            return local
        distance = torch.where(cut, radius - BOUND, local.distance)
        return local._replace(distance=distance, gradient=torch.where(cut, points / radius, local.gradient))

    @abstractmethod
    def _distance(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def _local(self, points: Tensor, same_place: Local | None) -> Local: ...


class GridSDF(SDF):
    """S(x) = |x| − r + Σ cellₗ·fₗ(x) + MLP(f(x)), over quadratic B-spline levels fₗ.

    The gradient follows from the grid's Jacobian by the chain rule, so there is no double backward.
    """

    cells: Tensor
    MLP_SCALE = 0.05

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        self.initial_radius = config.initial_radius
        self.grid = GridEncoding(config.sdf_levels, 1, 2, [config.sdf_rows] * len(config.sdf_levels))
        self.mlp = SmallMLP(len(config.sdf_levels), config.hidden, 1)
        self.register_buffer("cells", torch.tensor([2 / n for n in config.sdf_levels]), persistent=False)

    def _combine(self, radius: Tensor, levels: Tensor, hidden: Tensor) -> Tensor:
        learned = self.cells[None, : len(levels)] @ levels + (self.MLP_SCALE * self.mlp.outer) @ hidden
        return radius - self.initial_radius + learned[0]

    def _distance(self, points: Tensor) -> Tensor:
        levels = self.grid(points)[0]
        return self._combine(length(points), levels, self.mlp.activations(levels))

    def _local(self, points: Tensor, same_place: Local | None) -> Local:
        jet = self.grid.jet(points) if same_place is None or same_place.jet is None else same_place.jet
        levels, *slopes = self.grid.follow(jet, points).squeeze(1).unbind()
        hidden, radius = self.mlp.activations(levels), length(points)
        through = self.mlp.inner[:, : len(levels)].T * (self.MLP_SCALE * self.mlp.outer)
        linear = self.cells[: len(levels), None] + through.sum(1, keepdim=True)
        by_level = torch.addmm(linear, through, hidden * hidden, alpha=-1)  # tanh' = 1 − tanh²
        gradient = points / radius + torch.stack([(slope * by_level).sum(0) for slope in slopes])
        return Local(self._combine(radius, levels, hidden), gradient, hidden, jet)


class PaperSDF(SDF):
    """Eight layers of 256 on six frequencies, with a skip at the fourth and 256 features."""

    FREQUENCIES = 6

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        inputs = 3 + 6 * self.FREQUENCIES
        self.mlp = DeepMLP(inputs, 1 + WIDTH, 8, 4, nn.Softplus(beta=100))
        with torch.no_grad():  # geometric initialisation: roughly |x| − r
            for index, layer in enumerate(self.mlp.hidden):
                assert isinstance(layer, nn.Linear)
                layer.weight.normal_(0, math.sqrt(2 / WIDTH))
                layer.bias.zero_()
                if index in (0, self.mlp.skip):
                    layer.weight[:, 3 - inputs :] = 0
            self.mlp.head.weight[0].normal_(math.sqrt(math.pi / WIDTH), 1e-4)
            self.mlp.head.bias[0] = -config.initial_radius

    def _distance(self, points: Tensor) -> Tensor:
        return self.mlp(positional(points, self.FREQUENCIES))[0]

    def _local(self, points: Tensor, same_place: Local | None) -> Local:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = points if points.requires_grad else points.detach().requires_grad_()
            outputs = self.mlp(positional(inputs, self.FREQUENCIES))
            (gradient,) = torch.autograd.grad(outputs[0].sum(), inputs, create_graph=differentiable)
        outputs = outputs if differentiable else outputs.detach()
        return Local(outputs[0], gradient, outputs[1:])
