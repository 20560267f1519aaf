"""Fit the demo's bagel with `--preset mlp`, with and without edge sampling, for its table in docs/results.md."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from measure import IRON_MI, run
from results import FIT, HERE, PAGE, fitted, rewrite, with_topology

FITS = {"`mlp`": [], "`mlp --no-edges`": ["--no-edges"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--work", type=Path, default=Path("runs/mlp"))
    parser.add_argument("--page", type=Path, default=PAGE)
    args = parser.parse_args()
    capture, threads = args.work / "bagel", ["--threads", args.threads] * bool(args.threads)
    if not capture.exists():
        run(*IRON_MI, "synth", HERE.parent / "scenes" / "bagel.xml", "-o", capture, *threads)
    rows = {}
    for number, (name, flags) in enumerate(FITS.items()):
        folder = args.work / f"fit-{number}"
        row = fitted([*FIT, "--preset", "mlp", *flags, *threads], capture / "train", folder)
        rows[name] = with_topology(row | json.loads(run(*IRON_MI, "eval", folder, "--against", capture, *threads)[0]))
        rewrite(args.page, "mlp", rows)


if __name__ == "__main__":
    main()
