"""The plane that the object stands on, which receives its shadow and bounces light onto it."""

from __future__ import annotations

import math
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor, nn

from iron_mi.fields.coat import HEAD_ON_REFLECTANCE
from iron_mi.fields.materials import GridMaterials, albedo_of, decode_colour, encode_colour, roughness, sigmoid
from iron_mi.fields.model import Model
from iron_mi.fields.room import cell_directions, mean_over
from iron_mi.fields.sdf import length
from iron_mi.fields.stencil import VALUE
from iron_mi.kernels.fields import spread
from iron_mi.kernels.memory import Leaf, Memory, packet
from iron_mi.kernels.table import Table
from iron_mi.plugins.crossing import to_torch
from iron_mi.plugins.plastic import Material, Plastic
from iron_mi.training.scene.background import texture_grid

CELLS = 8, 48, 256, 768
NEAR = 1.5
"""The texture is contracted so that half of its width lies within this distance, where shadows fall."""
OPAQUE_LOGIT, LOGIT_SLOPE = 8.0, 4.0
"""The opacity's logit starts as the first minus the second times the distance, so it is opaque under the object."""
BRIGHT_QUANTILE = 0.75
"""Of its colours, the one that counts as its brightest, so that a few light spots do not."""
SLAB_THICKNESS = 0.03
"""Of a support that is kept: enough cells for the mesh to have both sides."""


def _axes(floor: Tensor) -> Tensor:
    """2×3: those of the texture."""
    frame = mi.Frame3f(mi.Vector3f(floor[:3].tolist()))
    return to_torch([*frame.s, *frame.t]).view(2, 3)


def _opacity(logit: Any, distance: Any) -> Any:
    prior = OPAQUE_LOGIT - LOGIT_SLOPE * distance
    return sigmoid(logit + (prior + abs(prior)) / 2)


class Support(nn.Module):
    """A plane with a texture out to the horizon, which turns transparent where the table ends.

    Each placing has its own, as the texture holds the object's shadow. Outside the kernels, the first stands for all.
    """

    colour_scale: Tensor
    planes: Tensor
    """P×4: the normal and the height. A placing without a support has a normal of zero."""
    charts: Tensor
    """P×3: the middle of each placing's part of the texture, and half of its width."""

    def __init__(self, planes: Tensor) -> None:
        super().__init__()
        across = math.isqrt(len(planes) - 1) + 1
        middles = (2 * torch.arange(across) + 1) / across - 1
        charts = nn.functional.pad(torch.cartesian_prod(middles, middles)[: len(planes)], (0, 1), value=1 / across)
        self.register_buffer("planes", planes, persistent=False)
        self.register_buffer("charts", charts, persistent=False)
        self.texture = texture_grid(*(across * cells for cells in CELLS))
        """Its off-specular colour, encoded as in `GridMaterials`, and the logit of its opacity."""
        self.brdf = nn.Parameter(torch.zeros(2))
        """The logits of its roughness and of how matte it is."""
        self.register_buffer("colour_scale", torch.ones(1))
        """Keeps its colours the same when the flash's power is changed to suit the object's."""

    @torch.no_grad()
    def off_specular(self) -> Tensor:
        """3×N colours on a ring round the object."""
        angle = torch.linspace(0, 2 * math.pi, 256, device=self.brdf.device)
        return self._colours_at(torch.stack([angle.cos(), angle.sin()]))[0]

    def brightest(self) -> Tensor:
        return self.off_specular().amax(0).quantile(BRIGHT_QUANTILE)

    def _colours_at(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The off-specular colour and the opacity at 2×N points of the plane."""
        middle, half = self.charts[0, :, None].split(2)
        colour, logit = self.texture.summed(middle + half * flat / (NEAR + length(flat))).split(3)
        return self.colour_scale * decode_colour(colour), _opacity(logit[0], length(flat))

    @torch.no_grad()
    def in_room(self, model: Model) -> Tensor:
        """The room's map with the support in it, as the object's centre sees that."""
        floor, lighting = self.planes[0], model.lighting
        directions, room = cell_directions(floor.device)[0], lighting.room.view(-1, 3)
        descent = -directions @ floor[:3]
        colour, opacity = self._colours_at(_axes(floor) @ (directions.T * floor[3].abs() / descent.clamp(min=1e-3)))
        radiance = colour.T * lighting.log_albedo_scale.exp() * mean_over(lighting.room, floor[:3])
        return room.lerp(radiance, (opacity * (descent > 0))[:, None]).view_as(lighting.room)

    @torch.no_grad()
    def join(self, model: Model) -> None:
        """Make the part within the bounds a slab of the model."""
        floor, materials = model.sdf.floor, model.materials
        floor[:4], floor[4] = self.planes[0], SLAB_THICKNESS
        if isinstance(materials, GridMaterials):
            axis = torch.linspace(-1, 1, materials.grid.resolutions[-1], device=floor.device)
            flat = torch.cartesian_prod(axis, axis).T
            points = _axes(floor).T @ flat + floor[:3, None] * floor[3]
            inside = length(points) < 1
            coat = materials.unlit * HEAD_ON_REFLECTANCE * materials.log_specular.exp()  # as even light shows it
            colours = encode_colour(self._colours_at(flat[:, inside])[0] + coat)
            materials.cover(points[:, inside], colours, roughness(self.brdf[0]))


class SupportShader:
    """A support as the integrators see it."""

    def __init__(self, support: Support, model: Model, memory: Memory) -> None:
        def scalars() -> Tensor:
            values = support.brdf, model.lighting.log_albedo_scale[None], support.colour_scale
            return nn.functional.pad(torch.cat([*values, mean_over(model.lighting.room, model.sdf.floor[:3])]), (0, 1))

        self.plastic = Plastic()
        self._placings = memory.share(nn.functional.pad(torch.cat([support.planes, support.charts], 1), (0, 1)))
        memory.keep(self.plastic.transmittance, self.plastic.reflectance)
        self.table, self.leaf = Table(support.texture, memory, learns=True), Leaf(memory, scalars)

    def _row(self, placing: mi.UInt32) -> list[mi.Float]:
        return list(packet(self._placings.values, mi.UInt32(placing), 8))

    def plane(self, placing: mi.UInt32) -> tuple[mi.Normal3f, mi.Float]:
        *normal, height = self._row(placing)[:4]
        return mi.Normal3f(*normal), height

    def room_radiance(self, active: mi.Bool) -> mi.Color3f:
        return mi.Color3f(*list(spread(self.leaf.array, 0, active, dr.width(active)))[4:7])

    def material(self, point: mi.Point3f, placing: mi.UInt32, active: mi.Bool) -> tuple[Material, mi.Float]:
        flat = mi.Frame3f(self.plane(placing)[0]).to_local(dr.detach(point)).xy
        distance, (*middle, half) = dr.norm(flat), self._row(placing)[4:7]
        *colour, logit = self.table.read(mi.Vector2f(*middle) + half * flat / (NEAR + distance), [VALUE], active)[0]
        rough, matte, log_scale, colour_scale, *_ = spread(self.leaf.array, 0, active, dr.width(point))
        alpha, matte, scale = roughness(rough), sigmoid(matte), dr.exp(log_scale)
        off_specular = colour_scale * decode_colour(mi.Color3f(*colour))
        diffuse = albedo_of(off_specular, 1 / scale, alpha, 0.0, matte) * scale
        return Material(diffuse, mi.Color3f(1), alpha, mi.Float(0), matte), _opacity(logit, distance)
