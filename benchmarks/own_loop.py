"""Seconds that a user's training loop spends in a render with its gradient, and in `params.update()` after a step."""

import argparse
import json
import time
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import torch

import iron_mi

WARM_STEPS, SIDE = 3, 128


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--rate", type=float, default=1e-3)
    args = parser.parse_args()
    result = iron_mi.load(args.run)
    sensor = iron_mi.sensor_dict(result.notes.camera.resized(SIDE, SIDE))
    scene = mi.load_dict({"type": "scene", "object": result.shape(), "sensor": sensor, "flash": {"type": "flash"}})
    params, optimiser = mi.traverse(scene), torch.optim.Adam(result.model.parameters(), args.rate, fused=True)
    spans = []
    for step in range(WARM_STEPS + args.steps):
        optimiser.zero_grad()
        marks = [time.perf_counter()]
        dr.backward(dr.mean(dr.square(mi.render(scene, params, spp=1, seed=step) - 0.2), axis=None))
        marks.append(time.perf_counter())
        optimiser.step()
        marks.append(time.perf_counter())
        params.set_dirty("object.weights")
        params.update()
        spans.append(np.diff([*marks, time.perf_counter()]))
    means = np.mean(spans[WARM_STEPS:], 0).round(3).tolist()
    print(json.dumps(dict(zip(("render", "adam", "update"), means, strict=True), meshes=scene.shapes()[0].meshes)))


if __name__ == "__main__":
    main()
