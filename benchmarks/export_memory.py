"""The wall time and peak memory of `iron-mi export` with large textures."""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

from measure import IRON_MI, run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--texture-size", type=int, default=8192)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        command = "export", args.run, "-o", Path(scratch, "asset"), "--texture-size", args.texture_size
        _, seconds, gigabytes = run(*IRON_MI, *command)
    print(json.dumps({"seconds": seconds, "gigabytes": gigabytes}))


if __name__ == "__main__":
    main()
