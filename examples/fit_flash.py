"""Photograph a Mitsuba scene with a flash, reconstruct it from a sphere, and score the result."""

import argparse
import json
from itertools import count
from pathlib import Path
from typing import get_args, get_type_hints

import iron_mi

FIGURES = {
    "chamfer": "Chamfer distance: {:.4f}",
    "flash_psnr": "PSNR, test views: {:.1f} dB",
    "fitted_psnr_object": "PSNR on the object, fitted views: {:.1f} dB",
    "seconds": "Time: {:.0f} s",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scene", type=Path, help="a scene with an object, or one whose sensors name photographs")
parser.add_argument("-o", "--output", type=Path, help="the run folder; by default a new one in runs/")
parser.add_argument("--preset", choices=get_args(get_type_hints(iron_mi.fit)["preset"]), default="draft")
args = parser.parse_args()
folders = (Path("runs", args.scene.stem + (f"-{n}" if n > 1 else "")) for n in count(1))
run = args.output or next(folder for folder in folders if not (folder / "metrics.json").exists())

try:
    result = iron_mi.fit(args.scene, run, preset=args.preset)
except iron_mi.IronError as error:
    parser.exit(2 if isinstance(error, iron_mi.InputError) else 1, f"{error}\n")

metrics = json.loads((run / "metrics.json").read_text())
print(f"Verdict: {metrics['verdict']}")
for name, line in FIGURES.items():
    if isinstance(metrics.get(name), int | float):  # photographs have no truth to score against
        print(line.format(metrics[name]))
print(f"Asset: {result.asset_folder}\nReport: {run / 'report.html'}\nAll scores: {run / 'metrics.json'}")
