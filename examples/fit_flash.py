"""Photograph a Mitsuba scene with a flash, reconstruct it from a sphere, and score the result."""

import argparse
import json
from itertools import count
from pathlib import Path

import iron_mi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scene", type=Path, help="a scene with an object, or one whose sensors name photographs")
parser.add_argument("-o", "--output", type=Path, help="the run folder; by default a new one in runs/")
parser.add_argument("--preset", choices=["draft", "default", "paper"], default="draft")
args = parser.parse_args()
folders = (Path("runs", args.scene.stem + (f"-{n}" if n > 1 else "")) for n in count(1))
run = args.output or next(folder for folder in folders if not (folder / "metrics.json").exists())

try:
    result = iron_mi.fit(args.scene, run, preset=args.preset)
except iron_mi.IronError as error:
    parser.exit(2 if isinstance(error, iron_mi.InputError) else 1, f"{error}\n")

print(json.dumps(json.loads((run / "metrics.json").read_text()), indent=1))
print(f"Asset:  {result.asset_folder}\nReport: {run / 'report.html'}")
