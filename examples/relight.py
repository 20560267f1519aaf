"""The paper's teaser: a reconstruction under global illumination, then edited one step at a time."""

import argparse
from pathlib import Path

import mitsuba as mi
import numpy as np
import trimesh

import iron_mi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", type=Path, help="a finished fit")
parser.add_argument("-o", "--output", type=Path, default=Path("runs/teaser"))
parser.add_argument("--size", type=int, default=512)
parser.add_argument("--spp", type=int, default=128)
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

# Stand the object upright on the floor, 1.6 across, whatever its own frame and units.
result = iron_mi.load(args.run)
placement = trimesh.geometry.align_vectors(result.up, [0, 1, 0])
vertices = np.array(mi.load_dict(result.shape(resolution=64)).vertex_positions_buffer()).reshape(-1, 3)
turned = vertices @ placement[:3, :3].T
low, high = turned.min(0), turned.max(0)
placement[:3, 3] = -(low + high) / 2 + [0, (high - low)[1] / 2, 0]
placement[:3] *= 1.6 / (high - low).max()

scene = mi.load_file(
    str(Path(__file__).resolve().parents[1] / "scenes" / "teaser.xml"),
    reconstruction=str(result.path),
    placement=" ".join(map(str, placement.ravel())),
    size=args.size,
)


def shoot(name: str) -> None:
    mi.util.write_bitmap(str(args.output / f"{name}.png"), mi.render(scene, spp=args.spp), write_async=False)
    print(args.output / f"{name}.png")


def with_shape(shape: dict) -> mi.Scene:
    skies = [emitter for emitter in scene.emitters() if emitter.is_environment()]
    parts = [*scene.shapes(), *skies, *scene.sensors(), scene.integrator(), shape]
    return mi.load_dict({"type": "scene"} | {f"part{index}": part for index, part in enumerate(parts)})


shoot("1_global_illumination")

params = mi.traverse(scene)
params["lamp.emitter.radiance.value"] = [24, 14, 6]
params["sky.radiance.value"] = [0.06, 0.09, 0.2]
params.update()
shoot("2_light_changed")

params["object.bsdf.diffuse_scale.value"] = 0.3
params["object.bsdf.alpha_scale.value"] = 0.25
params.update()
shoot("3_material_edited")

metal = {"type": "roughconductor", "material": "Ag", "alpha": 0.04}
scene = with_shape({"type": "sphere", "center": [-1.2, 0.45, -0.9], "radius": 0.45, "bsdf": metal})
shoot("4_metal_inserted")

x, y, z = np.mgrid[-1:1:48j, -1:1:48j, -1:1:48j]
puff = (1 - x**2 - y**2 - z**2 + 0.3 * np.sin(7 * x + 3 * y) * np.sin(6 * y + 4 * z) - 0.3).clip(0)
where = mi.ScalarTransform4f().translate([-0.2, 0.91, -1.3]).scale(0.9)
density = {
    "type": "gridvolume",
    "data": mi.TensorXf(np.float32(puff[..., None])),
    "to_world": where.translate(-1).scale(2),
}
smoke = {"type": "heterogeneous", "sigma_t": density, "scale": 8.0, "albedo": 0.95}
scene = with_shape({"type": "cube", "to_world": where, "bsdf": {"type": "null"}, "interior": smoke})
shoot("5_smoke")
