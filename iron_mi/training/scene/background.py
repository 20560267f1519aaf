"""What the photographs show besides the object: the room behind it, and what it stands on."""

from __future__ import annotations

import math

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor, nn

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.materials import GridMaterials, albedo_of, decode_colour, encode_colour, roughness, sigmoid
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import length
from iron_mi.fields.stencil import VALUE
from iron_mi.kernels.fields import spread
from iron_mi.kernels.memory import Leaf, Memory, packet
from iron_mi.kernels.table import Table
from iron_mi.plugins.crossing import to_torch
from iron_mi.plugins.plastic import Material, Plastic
from iron_mi.training.tuning import photographs as tuning


def _sheet(*resolutions: int) -> GridEncoding:
    return GridEncoding(resolutions, 4, 1, [1 << 24] * len(resolutions), dimensions=2)


class Room(nn.Module):
    """A sharp picture that stays with the camera, as a turntable's backdrop does, plus a blurry one for each view.

    Being blurry and slow to learn, those lose the object's own pixels to the object. The ceiling keeps a
    black room black, so that a dark patch of the object cannot pass for a hole.
    """

    levels: Tensor

    def __init__(self, typical: Tensor, ceiling: Tensor) -> None:
        """Both are linear colours, V×3. The pictures hold square roots."""
        super().__init__()
        self.is_black, self.across = bool(ceiling.max() < 1e-5), math.isqrt(len(typical) - 1) + 1
        levels = nn.functional.pad(torch.stack([typical, ceiling], 1).sqrt(), (0, 1))
        self.register_buffer("levels", levels, persistent=False)
        self.of_view = _sheet(*(self.across * cells for cells in tuning.VIEW_CELLS))
        """The views' pictures, side by side."""
        self.with_camera = _sheet(*tuning.BACKDROP_CELLS)

    def share(self, memory: Memory) -> list[Table]:
        self._levels, self._across = memory.share(self.levels), memory.share(self.levels.new_tensor([self.across]))
        self._tables = [Table(self.of_view, memory), Table(self.with_camera, memory)]
        return [*self._tables]

    def colour(self, view: mi.UInt32, position: mi.Point2f, active: mi.Bool) -> mi.Color3f:
        if self.is_black:
            return mi.Color3f(0)
        levels, across = packet(self._levels.values, view, 8), self._across[0]
        row = dr.floor((mi.Float(view) + 0.5) / across)
        # The last coarse cell stays empty, so that no node is in two pictures.
        place = mi.Point2f(mi.Float(view) - row * across, row) + position * (1 - 1 / tuning.VIEW_CELLS[0])
        own, shared = (
            t.read(2 * p - 1, [VALUE], active)[0] for t, p in zip(self._tables, (place / across, position), strict=True)
        )
        root = mi.Color3f(*(levels[i] + own[i] + shared[i] for i in range(3)))
        root = dr.minimum(root, mi.Color3f(levels[4], levels[5], levels[6]))
        return root * dr.abs(root)


class Support(nn.Module):
    """The plane of the SDF's floor, with a texture out to the horizon that turns transparent where the table ends."""

    level: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.sheet = _sheet(*tuning.SUPPORT_CELLS)
        """Its colour, as in `GridMaterials`, and the logit of its opacity."""
        self.finish = nn.Parameter(torch.zeros(2))
        """The logits of its roughness and of how matte it is."""
        self.register_buffer("level", torch.ones(1))
        """A factor for its look, which is otherwise in units that suit the object's."""

    def share(self, memory: Memory, model: Model) -> tuple[Table, Leaf]:
        def scalars() -> Tensor:
            return nn.functional.pad(
                torch.cat([self.finish, model.lighting.log_albedo_scale[None], self.level]), (0, 4)
            )

        self.plastic, self._floor = Plastic(), memory.share(model.sdf.floor)
        memory.keep(self.plastic.transmittance, self.plastic.reflectance)
        self._table, self._leaf = Table(self.sheet, memory), Leaf(memory, scalars)
        return self._table, self._leaf

    def plane(self) -> tuple[mi.Normal3f, mi.Float]:
        return mi.Normal3f(*(self._floor[axis] for axis in range(3))), self._floor[3]

    def material(self, point: mi.Point3f, active: mi.Bool) -> tuple[Material, mi.Float]:
        flat = mi.Frame3f(self.plane()[0]).to_local(dr.detach(point)).xy
        distance = dr.norm(flat)
        *colour, logit = self._table.read(flat / (tuning.SUPPORT_NEAR + distance), [VALUE], active)[0]
        rough, matte, log_scale, level, *_ = spread(self._leaf.array, 0, active, dr.width(point))
        alpha, matte, scale = roughness(rough), sigmoid(matte), dr.exp(log_scale)
        look = level * decode_colour(mi.Color3f(*colour))
        diffuse = albedo_of(look, 1 / scale, alpha, 0.0, matte) * scale
        opacity = sigmoid(logit + dr.maximum(tuning.SUPPORT_FIRM - tuning.SUPPORT_FADING * distance, 0))
        return Material(diffuse, mi.Color3f(1), alpha, mi.Float(0), matte), opacity

    @torch.no_grad()
    def looks(self) -> Tensor:
        """3×N, on a ring round the object."""
        angle = torch.linspace(0, 2 * math.pi, 256, device=self.finish.device)
        ring = torch.stack([angle.cos(), angle.sin()]) / (tuning.SUPPORT_NEAR + 1)
        return self.level * decode_colour(self.sheet.summed(ring)[:3])

    def brightest(self) -> Tensor:
        return self.looks().amax(0).quantile(tuning.SUPPORT_BRIGHTEST)

    @torch.no_grad()
    def join(self, model: Model) -> None:
        """Make the part within the bounds a slab of the model."""
        floor, materials = model.sdf.floor, model.materials
        floor[4] = tuning.SLAB_THICKNESS
        if isinstance(materials, GridMaterials):
            axis = torch.linspace(-1, 1, materials.grid.resolutions[-1], device=floor.device)
            flat, frame = torch.cartesian_prod(axis, axis).T, mi.Frame3f(mi.Vector3f(floor[:3].tolist()))
            points = to_torch([*frame.s, *frame.t]).view(2, 3).T @ flat + floor[:3, None] * floor[3]
            colours, inside = self.sheet.summed(flat / (tuning.SUPPORT_NEAR + length(flat)))[:3], length(points) < 1
            materials.cover(
                points[:, inside],
                encode_colour(self.level * decode_colour(colours[:, inside])),
                roughness(self.finish[0]),
            )
