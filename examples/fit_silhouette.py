"""The paper's single-image experiment: deform a sphere until its silhouette matches one picture.

The object's colour is known and flat, so only edge sampling gives the shape any gradient.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import drjit as dr
import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import torch

import iron_mi


def fit_outline(scene: mi.Scene, target: np.ndarray, steps: int, rate: float = 0.1) -> np.ndarray:
    """Fit the opacity of the scene's one shape, "object", to `target`, and return what it reaches."""
    params, sdf = mi.traverse(scene), scene.shapes()[0].model.sdf
    optimiser = torch.optim.Adam([sdf.grid.table], betas=(0.7, 0.95), eps=1e-10, fused=True)
    wanted = mi.TensorXf(target.astype(np.float32))
    for step in range(steps):
        sdf.grid.active = min(2 + 6 * step // steps, len(sdf.grid.resolutions))  # coarse to fine
        optimiser.param_groups[0]["lr"] = rate * 0.05 ** (step / steps)
        optimiser.zero_grad()
        loss = dr.mean(dr.square(mi.render(scene, params, spp=1)[..., 3] - wanted), axis=None)
        dr.backward(loss)
        gradient = sdf.local(torch.rand(3, 4096, device=sdf.grid.table.device) * 2 - 1).gradient
        (0.01 * (gradient.square().sum(0).sqrt() - 1).square().mean()).backward()
        optimiser.step()
        params.set_dirty("object.weights")
        params.update()
    return np.array(mi.render(scene, spp=1))[..., 3]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path, help="one view of a flat colour on black")
    parser.add_argument("-o", "--output", type=Path, help="write the target, the result and their difference")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--no-edges", action="store_true")
    args = parser.parse_args()

    mi.set_variant("cuda_ad_rgb", "llvm_ad_rgb")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    view = iron_mi.read_capture(args.capture).views[0]
    brightness = iio.imread(str(view.photo), mode="RGB").max(-1)
    target = brightness > brightness.max() / 2
    sensor = iron_mi.sensor_dict(view.camera)
    sensor["film"] |= {"pixel_format": "rgba", "rfilter": {"type": "box"}}
    shape = {"type": "neural_sdf", "resolution": 128, "bsdf": {"type": "diffuse"}}
    integrator = {"type": "flash", "edges": not args.no_edges}
    scene = mi.load_dict({"type": "scene", "object": shape, "sensor": sensor, "integrator": integrator})

    found = fit_outline(scene, target, args.steps) > 0.5
    print(f"IoU {(found & target).sum() / (found | target).sum():.4f}")
    if args.output:
        iio.imwrite(args.output, np.hstack([target, found, found ^ target]).astype(np.uint8) * 255)


if __name__ == "__main__":
    main()
