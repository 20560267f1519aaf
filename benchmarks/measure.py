"""What the benchmarks share: running a command for its time and memory, and deriving a capture."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

IRON_MI = [sys.executable, "-P", "-m", "iron_mi"]


def run(*command: object) -> tuple[str, float, float]:
    """Standard output, wall seconds and peak resident gigabytes of a whole process."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    assert process.stdout is not None
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), process.args)
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    )


def derive_capture(source: Path, target: Path, views: int) -> Path:
    """A capture with only the first `views` training photographs."""
    from iron_mi.capture import View, read_capture, write_iron_layout

    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("train"), copy_function=shutil.copyfile)
    target.chmod(0o755)
    (target / "train" / "image").mkdir(parents=True)
    kept = read_capture(source / "train").views[:views]
    for view in kept:
        shutil.copyfile(str(view.photo), target / "train" / "image" / view.name)
    write_iron_layout(target / "train", [View(view.name, view.camera) for view in kept])
    return target
