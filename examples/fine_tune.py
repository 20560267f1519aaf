"""Go on training a reconstruction's materials against photographs, with a loss written in torch."""

from __future__ import annotations

import argparse
from pathlib import Path

import drjit as dr
import mitsuba as mi
import torch

import iron_mi
from iron_mi.capture import load_photographs

RATE = 3e-4
"""Adam moves every cell that a picture meets by about this much, and a finished fit has little left to gain."""


def loss_of(render: torch.Tensor, photograph: torch.Tensor) -> torch.Tensor:
    """Any torch function will do. This one weighs dark parts up, and forgives a few bad pixels."""
    found, wanted = ((picture.clamp(0, 1) + 0.01).sqrt() for picture in (render, photograph))
    return torch.nn.functional.smooth_l1_loss(found, wanted, beta=0.02)


def fine_tune(result: iron_mi.Reconstruction, capture: Path, steps: int, rate: float) -> list[float]:
    """Changes `result.model`, and returns each step's loss."""
    model, options = result.model, iron_mi.CaptureOptions()
    photographs = load_photographs(iron_mi.read_capture(capture, options), options)
    offset = mi.ScalarVector3f((model.lighting.flash_offset * result.radius).tolist())
    flash = {"type": "flash", "intensity": result.flash_intensity, "offset": offset, "edges": False}
    flash["max_depth"] = result.notes.max_depth
    scene = mi.load_dict({"type": "scene", "object": result.shape(), "integrator": flash})
    params = mi.traverse(scene)
    # `flash` reads the fields themselves. Training `model.sdf` too would need `params.update()`: see fit_silhouette.
    optimiser, losses = torch.optim.Adam(model.materials.parameters(), rate, fused=True), []
    for step in range(steps):
        view = step % len(photographs.cameras)
        sensor = mi.load_dict(iron_mi.sensor_dict(photographs.cameras[view]))
        photograph = torch.tensor(photographs.image(view)[..., :3], dtype=torch.float32, device=model.device)
        image = mi.render(scene, params, sensor=sensor, spp=1, seed=step)

        render = dr.detach(image).torch().requires_grad_()
        loss = loss_of(model.lighting.respond(render), photograph)
        (slope,) = torch.autograd.grad(loss, render)
        optimiser.zero_grad()
        dr.backward(dr.sum(image * mi.TensorXf(slope), axis=None))  # through the renderer, into each `.grad`
        optimiser.step()
        losses.append(loss.item())
    return losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a finished fit")
    parser.add_argument("capture", type=Path, help="flash photographs in a dark room, with cameras in the fit's frame")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/tuned"))
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rate", type=float, default=RATE)
    args = parser.parse_args()
    try:
        result = iron_mi.load(args.run)
        for step, loss in enumerate(fine_tune(result, args.capture, args.steps, args.rate)):
            print(f"Step {step}: loss {loss:.5f}")
        print(f"Reconstruction: {result.save(args.output)}\nAsset: {result.export(args.output / 'asset')}")
    except iron_mi.IronError as error:
        parser.exit(2 if isinstance(error, iron_mi.InputError) else 1, f"{error}\n")


if __name__ == "__main__":
    main()
