"""The two kinds of perceptron: the paper's deep ones, and the small ones that read a grid."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

WIDTH = 256


def positional(values: Tensor, frequencies: int) -> Tensor:
    """(x, sin 2ᵏx, cos 2ᵏx) for k < frequencies: 3×N to (3 + 6·frequencies)×N."""
    scaled = torch.cat([values * 2.0**k for k in range(frequencies)])
    return torch.cat([values, scaled.sin(), scaled.cos()])


class DeepMLP(nn.Module):
    """`depth` hidden layers of 256, with the input joined in again after layer `skip`."""

    def __init__(
        self, inputs: int, outputs: int, depth: int, skip: int | None, activation: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        self.skip, self.activation = skip, activation
        widths = [inputs] + [WIDTH + inputs * (layer == skip) for layer in range(1, depth)]
        self.hidden = nn.ModuleList(nn.Linear(width, WIDTH) for width in widths)
        self.head = nn.Linear(WIDTH, outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        state = inputs.T
        for index, layer in enumerate(self.hidden):
            if index == self.skip:
                state = torch.cat([state, inputs.T], 1) / math.sqrt(2)
            state = self.activation(layer(state))
        return self.head(state).T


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
