"""Resident gigabytes over many steps of a fit and many loads of a scene. Linux only."""

import argparse
import gc
import json
import resource
import tempfile
from pathlib import Path

import mitsuba as mi

import iron_mi
from iron_mi.backend import serial_torch
from iron_mi.capture import load_photographs
from iron_mi.progress import silent
from iron_mi.silhouettes.find import find_silhouettes
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS
from iron_mi.training.trainer import Trainer


def resident() -> float:
    return round(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e9, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--capture", type=Path, help="also fit this with the default preset")
    parser.add_argument("--loads", type=int, default=12)
    args = parser.parse_args()
    shape, figures = iron_mi.load(args.run).shape(), {"loads": [], "steps": []}  # type: ignore[var-annotated]
    for _ in range(args.loads):
        scene = mi.load_dict(
            {"type": "scene", "shape": shape, "sky": {"type": "constant"}, "eye": {"type": "perspective"}}
        )
        mi.render(scene, integrator=mi.load_dict({"type": "path"}), spp=1).numpy()
        del scene
        gc.collect()
        figures["loads"].append(resident())
    if args.capture:
        capture = iron_mi.read_capture(args.capture)
        photographs = load_photographs(capture, iron_mi.CaptureOptions())
        settings, views = PRESETS["default"], range(len(capture.views))
        with tempfile.TemporaryDirectory() as folder:
            found = find_silhouettes(
                capture, photographs, views, iron_mi.CaptureOptions(), Path(folder, "masks"), silent
            )
        trainer = Trainer(prepare(capture, photographs, found, views, settings), settings)
        with serial_torch():
            trainer.run(after_round=lambda _: figures["steps"].append(resident()))
    print(json.dumps(figures | {"steps": figures["steps"][::50]}))


if __name__ == "__main__":
    main()
