"""The room's light as an unknown: the logarithm of its map is a sum of lobes of several widths."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from iron_mi.capture.geometry import spread_directions
from iron_mi.fields.lighting import Lighting
from iron_mi.fields.room import cell_directions, irradiance_of

LOBES = 1, 12, 96, 600
"""At each level. Each covers its share of the sphere."""
SHARPNESS = 0.3
"""Of a von Mises-Fisher lobe, for each lobe of its level. Neighbours then overlap enough to sum to a constant."""
DECAY = 0.1
"""In the typical gradients of a level. Without it, Adam would move lobes that the photographs hardly show."""


class RoomLight(nn.Module):
    basis: Tensor
    """From the lobes to the map's cells."""
    initial: Tensor
    """The lobes' grey weights, as light initialisation found them."""

    def __init__(self) -> None:
        super().__init__()
        cells = cell_directions(torch.device("cpu"))[0]
        levels = [(SHARPNESS * n * cells @ cells.new_tensor(spread_directions(n)).T).softmax(1) for n in LOBES]
        basis = torch.cat(levels, 1)
        self.register_buffer("basis", basis * (basis > 1e-6), persistent=False)  # subnormals are slow
        self.register_buffer("initial", torch.zeros(sum(LOBES), 1))
        self.change = nn.Parameter(torch.zeros(sum(LOBES), 1))
        self.tint = nn.Parameter(torch.zeros(sum(LOBES[:-1]), 3))
        """The finest lobes stay grey, since their hue would be noise."""

    @torch.no_grad()
    def reset(self, weights: Tensor, lighting: Lighting, tint: Tensor | float = 0.0) -> None:
        self.initial.copy_(weights.view(-1, 1))
        self.change.zero_()
        self.tint[:] = tint
        self.write(lighting)

    @torch.no_grad()
    def keep_mean(self, up: Tensor) -> None:
        """Remove the brightness and the hue that it has gained above a support with this normal, or everywhere."""
        directions, areas = cell_directions(up.device)
        shares = areas * (directions @ up >= 0)
        gained = (shares @ self._map() / (shares @ (self.basis @ self.initial).exp())).log()
        self.change[0] -= gained.mean()
        self.tint[0] -= gained

    def map_of(self, weights: Tensor, tint: Tensor) -> Tensor:
        """`CELLS`×C, from values that are laid out as `change` and `tint`."""
        return (
            self.basis @ (weights + nn.functional.pad(tint - tint.mean(1, keepdim=True), (0, 0, 0, LOBES[-1])))
        ).exp()

    def _map(self) -> Tensor:
        return self.map_of(self.initial + self.change, self.tint)

    def make_even(self, radiance: Tensor, lighting: Lighting) -> None:
        self.reset(nn.functional.pad(radiance.log().view(1), (0, sum(LOBES) - 1)), lighting)

    def write(self, lighting: Lighting) -> None:
        with torch.enable_grad():
            room = self._map().view_as(lighting.room)
            self._written = {lighting.room: room, lighting.ambient: irradiance_of(room)}
        for weights, values in self._written.items():
            weights.data.copy_(values.detach())

    @torch.enable_grad()
    def take_gradient(self, lighting: Lighting) -> None:
        """That of what `write` wrote, and a pull back to the initial one."""
        if not (terms := [(to.grad * values).sum() for to, values in self._written.items() if to.grad is not None]):
            return
        torch.stack(terms).sum().backward()
        lighting.room.grad = lighting.ambient.grad = None
        for weights in self.parameters():
            assert weights.grad is not None
            levels = LOBES if weights is self.change else LOBES[:-1]
            for gradient, values in zip(weights.grad.split(levels), weights.data.split(levels), strict=True):
                gradient += DECAY * gradient.square().mean().sqrt() * values
