"""Fit SIRENs to eight flash photographs of a bagel with masks, starting from a sphere, and relight them with `path`."""

import argparse

import drjit as dr
import mitsuba as mi
import torch

import iron_mi


class Siren(torch.nn.Module):
    def __init__(self, outputs: int, frequency: float, width: int = 48) -> None:
        super().__init__()
        self.first, self.hidden, self.last = map(torch.nn.Linear, (3, width, width), (width, width, outputs))
        self.frequency = frequency
        torch.nn.init.kaiming_uniform_(self.hidden.weight)  # ±√(6 / width)

    def forward(self, points: torch.Tensor) -> torch.Tensor | dict[str, torch.Tensor]:
        values = self.last(self.hidden((self.frequency * self.first(points)).sin()).sin())
        if values.shape[1] == 1:  # a signed distance, which starts near a sphere's
            return points.norm(dim=1) - 0.5 + 0.2 * values[:, 0]
        return {"diffuse_reflectance": values[:, :3].sigmoid(), "alpha": (values[:, 3] - 1).sigmoid()}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scene", help="scenes/bagel.xml, or another with one object in the unit ball")
parser.add_argument("--steps", type=int, default=480)
args = parser.parse_args()
torch.manual_seed(0)
sdf, materials = Siren(1, frequency=10), Siren(4, frequency=20)
result = iron_mi.from_modules(sdf, materials)  # it chooses a variant, unless you have

turns = [mi.ScalarTransform4f().rotate([0, 1, 0], 135 * n).rotate([1, 0, 0], 80 - 23 * n) for n in range(8)]
lens = {"type": "pinhole", "fx": 72.0, "film": {"type": "hdrfilm", "width": 48, "height": 48, "pixel_format": "rgba"}}
sensors = [mi.load_dict(lens | {"to_world": turn.translate([0, 0, -2.8])}) for turn in turns]
flash = mi.load_dict({"type": "flash", "intensity": result.flash_intensity})
truth = mi.load_dict({"type": "scene", "object": (given := mi.load_file(args.scene)).shapes()[0]})
photographs = [mi.render(truth, sensor=sensor, integrator=flash, spp=16) for sensor in sensors]

scene = mi.load_dict({"type": "scene", "object": result.shape(resolution=48)})
params, optimiser = mi.traverse(scene), torch.optim.Adam([*sdf.parameters(), *materials.parameters()])
for step, done in enumerate(torch.linspace(0, 1, args.steps).tolist()):
    volume = {"type": "flash_volume", "sharpness": 15 + 60 * done}  # opens the hole, and `flash` refines the surface
    image = mi.render(scene, params, sensors[step % 8], mi.load_dict(volume) if done < 0.4 else flash, seed=step, spp=1)
    error = dr.minimum(dr.abs(image - photographs[step % 8]), 1)
    dr.backward(dr.mean(-dr.log(1.002 - error), axis=None))  # L1 on colour, cross-entropy on the mask; fills `.grad`
    points = (2 * torch.rand(1024, 3, device=result.model.device) - 1).requires_grad_()
    (slope,) = torch.autograd.grad(sdf(points).sum(), points, create_graph=True)
    (0.01 * (slope.norm(dim=1) - 1).square().mean()).backward()  # the eikonal loss
    optimiser.param_groups[0]["lr"] = 0.007 * 0.05**done
    optimiser.step()
    optimiser.zero_grad()
    params.set_dirty("object.weights")
    params.update()  # the mesh follows the new weights
    print(f"Step {step + 1}: mean error {error.numpy().mean():.4f}", end="\r" if done < 1 else ". Writing siren.png\n")

lights = {"sun": {"type": "directional", "direction": [1, -1, 0], "irradiance": 2.0}, "sky": {"type": "constant"}}
relit = mi.load_dict({"type": "scene", "object": result.shape(resolution=128), "path": {"type": "path"}} | lights)
mi.util.write_bitmap("siren.png", mi.render(relit, sensor=given.sensors()[0], spp=8), write_async=False)
