"""Fit real photographs with every eighth held out, and measure the mesh against the COLMAP points."""

import argparse
import json
from pathlib import Path

import numpy as np
import trimesh
from measure import IRON_MI, run

import iron_mi
from iron_mi.evaluation.metrics import distance_to, topology


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path)
    parser.add_argument("run", type=Path)
    args, fit_flags = parser.parse_known_args()
    _, seconds, gigabytes = run(*IRON_MI, "fit", args.capture, "-o", args.run, "--holdout", 8, *fit_flags)
    capture, mesh = iron_mi.read_capture(args.capture), trimesh.load_mesh(args.run / "asset" / "mesh.obj")
    figures = json.loads((args.run / "metrics.json").read_text()) | topology(mesh)
    if capture.points is not None:
        inside = capture.points[np.linalg.norm(capture.points - capture.centre, axis=1) < capture.radius]
        figures["median_point_distance"] = float(np.median(distance_to(mesh, inside)))
    print(json.dumps(figures | {"seconds": seconds, "gigabytes": gigabytes}))


if __name__ == "__main__":
    main()
