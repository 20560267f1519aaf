"""The two kinds of perceptron: the paper's deep ones, and the small ones that read a grid."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn


def positional(values: Tensor, frequencies: int) -> Tensor:
    """(x, sin 2ᵏx, cos 2ᵏx) for k < frequencies: 3×N to (3 + 6·frequencies)×N."""
    scaled = torch.cat([values * 2.0**k for k in range(frequencies)])
    return torch.cat([values, scaled.sin(), scaled.cos()])


def softplus(values: Tensor) -> Tensor:
    """With β = 100. Its tail is cut off at 2e-11, since derivatives there are subnormal numbers, which are slow."""
    return nn.functional.softplus(nn.functional.threshold(values, -0.2, -0.2), beta=100)


class DeepMLP(nn.Module):
    """`depth` hidden layers of `width`, with the input joined in again after layer `skip`."""

    def __init__(
        self, inputs: int, outputs: int, width: int, depth: int, skip: int | None,
        activation: Callable[[Tensor], Tensor],
    ) -> None:  # fmt: skip
        super().__init__()
        self.skip, self.activation = skip, activation
        fan_ins = [inputs] + [width + inputs * (layer == skip) for layer in range(1, depth)]
        self.hidden = nn.ModuleList(nn.Linear(fan_in, width) for fan_in in fan_ins)
        self.head = nn.Linear(width, outputs)

    def last_hidden(self, inputs: Tensor) -> Tensor:
        state = inputs
        for index, layer in enumerate(self.hidden):
            assert isinstance(layer, nn.Linear)
            weight = layer.weight
            if index == self.skip:
                state, weight = torch.cat([state, inputs]), weight / math.sqrt(2)
            state = self.activation(torch.addmm(layer.bias[:, None], weight, state))
        return state

    def outputs(self, hidden: Tensor, rows: slice = slice(None)) -> Tensor:
        return torch.addmm(self.head.bias[rows, None], self.head.weight[rows], hidden)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.outputs(self.last_hidden(inputs))


class SmallMLP(nn.Module):
    """One tanh layer that starts out as zero. It takes the leading inputs where some are missing."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.inner = nn.Parameter(torch.randn(hidden, inputs) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(hidden, 1))
        self.outer = nn.Parameter(torch.zeros(outputs, hidden))

    def activations(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.inner[:, : len(inputs)], inputs).tanh_()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.outer @ self.activations(inputs)
