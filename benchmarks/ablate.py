"""Fit with one part of the method left out."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

ABLATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "no edge sampling": ("surface", {"edges": False}),
    "no SSIM loss": ("surface", {"ssim": 0.0}),
    "no stage 1": ("volume", {"steps": 0}),
    "no stage 2": ("surface", {"steps": 0}),
    "no inter-reflection": ("surface", {"max_depth": 2}),
}


def main() -> None:
    from iron_mi import CaptureOptions
    from iron_mi.backend import activate
    from iron_mi.fitting import Choices, Job
    from iron_mi.progress import silent
    from iron_mi.training.presets import PRESETS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ablation", choices=ABLATIONS)
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--preset", choices=PRESETS, default="default")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args()
    activate(args.threads)
    (stage, changes), settings = ABLATIONS[args.ablation], PRESETS[args.preset]
    settings = replace(settings, **{stage: replace(getattr(settings, stage), **changes)})
    Job(args.input, CaptureOptions(), settings, Choices(args.preset, None, 0, 0), False, silent).run(
        args.output.absolute(), args.overwrite
    )


if __name__ == "__main__":
    main()
