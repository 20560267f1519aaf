"""Photograph a Mitsuba scene with a flash, reconstruct it from a sphere, and score the result."""

import argparse
import json
from pathlib import Path

import iron_mi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scene", type=Path, help="a scene with an object, or one whose sensors name photographs")
parser.add_argument("-o", "--output", type=Path, help="the run folder; by default runs/<scene>, replaced each time")
parser.add_argument("--preset", choices=["draft", "default", "paper"], default="draft")
args = parser.parse_args()
run = args.output or Path("runs", args.scene.stem)

try:
    result = iron_mi.fit(args.scene, run, preset=args.preset, overwrite=args.output is None)
except iron_mi.IronError as error:
    parser.exit(2 if isinstance(error, iron_mi.InputError) else 1, f"{error}\n")

print(json.dumps(json.loads((run / "metrics.json").read_text()), indent=1))
print(f"Asset:  {result.asset_folder}\nReport: {run / 'report.html'}")
