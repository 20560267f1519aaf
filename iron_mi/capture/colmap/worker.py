"""The jobs that need pycolmap. This is a script, run by process.py; do not import it."""

from __future__ import annotations

import json
import os
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap


class Refusal(Exception):
    """Bad input. Its arguments are the cause and the remedy."""


def solve(**arguments: Any) -> dict[str, Any]:
    from iron_mi.capture.colmap import solver
    from iron_mi.errors import InputError

    try:
        return solver.solve(**arguments)
    except InputError as error:
        raise Refusal(error.cause, error.remedy) from None


def register(**arguments: Any) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    from iron_mi.capture.colmap import news, registering

    with threadpool_limits(1, "blas"):  # the threads are ours
        return registering.register(**arguments, progress=news.stage("Joining the placings"))


def merge(models: list[tuple[str, list[list[float]]]], output: str) -> None:
    """Write the models of some folders to `output` as one, each after its 4×4 similarity."""
    from iron_mi.capture.colmap.models import merged

    loaded = [pycolmap.Reconstruction(folder) for folder, _ in models]
    for model, (_, motion) in zip(loaded, models, strict=True):
        model.transform(pycolmap.Sim3d(np.array(motion)[:3]))
    merged(loaded).write_binary(output)


def move(folder: str, output: str, scale: float, rotation: list[list[float]], shift: list[float]) -> None:
    """Write the model of `folder` to `output`, with each point x at scale·rotation·x + shift."""
    model = pycolmap.Reconstruction(folder)
    model.transform(pycolmap.Sim3d(scale, pycolmap.Rotation3d(np.array(rotation)), np.array(shift)))
    model.write_binary(output)


def _exit_with_parent() -> None:
    """Watch the parent's pipe, but not as standard input.

    On Windows, a library that looks at standard input as it loads, as SciPy's Fortran runtime does, waits for a
    pending read of it to end (numpy/numpy#24290).
    """
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def main(request_path: str, reply_path: str) -> None:
    _exit_with_parent()
    pycolmap.logging.logtostderr = True
    pycolmap.logging.minloglevel = 2
    request = json.loads(Path(request_path).read_text())
    sys.path[:] = request["path"]  # so that iron_mi is the caller's
    jobs: dict[str, Any] = {"solve": solve, "register": register, "merge": merge, "move": move}
    try:
        answer = {"result": jobs[request["job"]](**request["arguments"])}
    except Refusal as refusal:
        answer = dict(zip(("cause", "remedy"), refusal.args, strict=True))
    Path(reply_path).write_text(json.dumps(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])
