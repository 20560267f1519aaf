"""Time and peak memory of reading many 24-megapixel JPEGs.

python benchmarks/large_photographs.py [--count 300]
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tyro
from PIL import Image

from iron_mi.capture import Camera, CaptureOptions, View, load_photographs, read_capture, write_iron_layout

WIDTH, HEIGHT = 6000, 4000


def write_capture(folder: Path, count: int) -> None:
    """A ring of cameras that all show one grainy picture; hard links keep the disk use small."""
    (folder / "image").mkdir()
    grain = np.random.default_rng(0).integers(40, 200, (HEIGHT // 8, WIDTH // 8, 3), dtype=np.uint8)
    Image.fromarray(grain).resize((WIDTH, HEIGHT)).save(folder / "picture", "JPEG", quality=92)
    K = np.array([[7000, 0, WIDTH / 2], [0, 7000, HEIGHT / 2], [0, 0, 1]])
    views = []
    for index, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False)):
        cos, sin = np.cos(angle), np.sin(angle)
        pose = np.array([[cos, 0, sin, -3 * sin], [0, 1, 0, 0], [-sin, 0, cos, -3 * cos], [0, 0, 0, 1]])
        views.append(View(f"{index}.jpg", Camera(WIDTH, HEIGHT, K, pose)))
        os.link(folder / "picture", folder / "image" / views[-1].name)
    write_iron_layout(folder, views)


def main(count: int = 300) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_capture(Path(folder), count)
        start = time.perf_counter()
        photographs = load_photographs(read_capture(folder), CaptureOptions())
        seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_SELF)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    camera = photographs.cameras[0]
    print(f"{count} photographs of {WIDTH}×{HEIGHT}, reduced to {camera.width}×{camera.height}")
    print(f"{seconds:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU, peak memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
