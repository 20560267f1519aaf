"""Time and memory of reading many 24-megapixel JPEGs as a fit does: whole, and then the windows round the object.

python benchmarks/large_photographs.py [--count 100] [--share 0.15] [--fit]
"""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tyro
from PIL import Image

import iron_mi
from iron_mi.capture import Camera, CaptureOptions, View, read_capture, write_iron_layout
from iron_mi.capture.options import WORKING_PIXELS
from iron_mi.pictures import to_srgb
from iron_mi.progress import reporting
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.reading import Reading
from iron_mi.silhouettes.find import find_silhouettes

WIDTH, HEIGHT, FOCAL, DISTANCE = 6000, 4000, 7000, 3
FIT_MINUTES = 8
"""It limits the steps, on which memory does not depend. Reading, the detail and the export take their time."""


def write_capture(folder: Path, count: int, share: float) -> None:
    """A ring of cameras that all show one banded ball in a black room; hard links keep the disk use small."""
    (folder / "image").mkdir()
    radius = np.sqrt(share * WIDTH * HEIGHT / np.pi)
    y, x = (np.arange(side, dtype=np.float32) + 0.5 - side / 2 for side in (HEIGHT, WIDTH))
    length = np.sqrt(np.square(y[:, None]) + np.square(x) + FOCAL**2)
    ball = DISTANCE * radius / np.hypot(radius, FOCAL)
    along = DISTANCE * FOCAL / length
    half_chord = np.sqrt((along**2 - DISTANCE**2 + ball**2).clip(0))
    bands = np.random.default_rng(0).uniform(0.2, 0.8, (256, 3)).astype(np.float32)
    albedo = bands[((along - half_chord) * y[:, None] / length / ball * 127 + 128).astype(int).clip(0, 255)]
    shading = half_chord / ball * np.square((DISTANCE - ball) / (along - half_chord))
    picture = Image.fromarray((255 * to_srgb(albedo * shading[..., None])).round().astype(np.uint8))
    picture.save(folder / "picture", "JPEG", quality=92)
    K = np.array([[FOCAL, 0, WIDTH / 2], [0, FOCAL, HEIGHT / 2], [0, 0, 1]])
    views = []
    for index, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False)):
        cos, sin = np.cos(angle), np.sin(angle)
        pose = np.array([[cos, 0, sin, -DISTANCE * sin], [0, 1, 0, 0], [-sin, 0, cos, -DISTANCE * cos], [0, 0, 0, 1]])
        views.append(View(f"{index}.jpg", Camera(WIDTH, HEIGHT, K, pose)))
        os.link(folder / "picture", folder / "image" / views[-1].name)
    write_iron_layout(folder, views)


@contextmanager
def measured(step: str) -> Iterator[None]:
    start, cpu = time.perf_counter(), time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"{step}: {seconds:.0f} s, {cpu:.0f} s of CPU, peak memory so far {peak / 1e9:.2f} GB")


def main(count: int = 100, share: float = 0.15, fit: bool = False) -> None:
    """`share` is how much of each photograph the object fills. `fit` runs `--preset fine`, with few steps, instead."""
    print(f"{count} photographs of {WIDTH}×{HEIGHT}, {share:.0%} of each the object's")
    with tempfile.TemporaryDirectory() as name, reporting() as report:
        folder, options, views = Path(name), CaptureOptions(), range(count)
        write_capture(folder, count, share)
        if fit:
            with measured("A whole fit"):
                iron_mi.fit(folder, folder / "run", preset="fine", minutes=FIT_MINUTES)
            return
        capture = read_capture(folder)
        with measured("Whole photographs"):
            reading = Reading(capture, options, WORKING_PIXELS, may_crop=True)
        with measured("Finding the windows"):
            found = find_silhouettes(capture, reading.whole, views, options, folder / "masks", report)
            reading.frame(RunFolder(folder, overwrite=True), capture, found, views, report)
            del found
        for step, max_pixels in ("Windows at the working size", WORKING_PIXELS), ("At their own resolution", None):
            with measured(step):
                photographs = reading.load(max_pixels)[0]
            camera, scale = photographs.cameras[0], photographs.cameras[0].K[0, 0] / capture.views[0].camera.K[0, 0]
            print(f"  {camera.width}×{camera.height}, a scale of {scale:.2f}; {photographs.pixels.nbytes / 1e9:.2f} GB")
            del photographs


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
