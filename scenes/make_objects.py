"""Make the project's own test objects, each a folder with mesh.obj and diffuse.png.

python scenes/make_objects.py bagel scenes/bagel
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy.ndimage import gaussian_filter

TEXTURE_SHAPE = 256, 768
Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Every object is a deformed torus: two angles to points."""


def noise(blur: float, seed: int) -> np.ndarray:
    values = gaussian_filter(np.random.default_rng(seed).normal(size=TEXTURE_SHAPE), blur, mode="wrap")
    return values[..., None] / values.std()


def ring(u: np.ndarray, radius: np.ndarray, height: np.ndarray) -> np.ndarray:
    return np.stack([radius * np.cos(u), height, -radius * np.sin(u)], -1)


def bagel(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    tube = 0.27 + 0.018 * np.sin(2 * u + 1) + 0.008 * np.sin(5 * u + v)
    return ring(u, 0.47 + tube * np.cos(v), 0.85 * tube * np.sin(v))


def thin(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A warped washer, 0.02 thick."""
    radius = 0.45 + 0.28 * np.cos(v)
    return ring(u, radius, 0.01 * np.tanh(4 * np.sin(v)) + 0.4 * radius**2 * np.sin(2 * u))


def ribbed(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    tube = 0.24 + 0.012 * np.sin(32 * u)
    return ring(u, 0.5 + tube * np.cos(v), tube * np.sin(v))


def knotted(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    def trefoil(t: np.ndarray) -> np.ndarray:
        return ring(2 * t, 0.45 + 0.2 * np.cos(3 * t), 0.2 * np.sin(3 * t))

    ahead = trefoil(u + 1e-4) - trefoil(u)
    side = np.cross(ahead, [0, 1, 0])
    side, up = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (side, np.cross(side, ahead)))
    return trefoil(u) + 0.08 * (side * np.cos(v)[..., None] + up * np.sin(v)[..., None])


def crust() -> np.ndarray:
    height = np.sin(np.linspace(2 * np.pi, 0, TEXTURE_SHAPE[0]))[:, None, None]
    toasted = (0.2 + 0.6 * height**2 + 0.1 * noise(12, 0)).clip(0, 1)
    colour = np.array([0.87, 0.72, 0.47]) * (1 - toasted) + np.array([0.62, 0.33, 0.11]) * toasted
    colour = np.where((noise(1.8, 1) > 1.7) & (height > 0.4), [0.95, 0.9, 0.74], colour)
    return np.where((noise(1.3, 2) > 2.4) & (height > 0.3), [0.15, 0.13, 0.14], colour)


def marbled() -> np.ndarray:
    return 0.55 + 0.25 * np.tanh(2 * np.concatenate([noise(10, seed) for seed in range(3)], -1))


OBJECTS: dict[str, tuple[Surface, tuple[int, int], Callable[[], np.ndarray]]] = {
    "bagel": (bagel, (96, 40), crust),
    "thin": (thin, (160, 80), marbled),
    "ribbed": (ribbed, (384, 48), marbled),
    "knotted": (knotted, (384, 32), marbled),
    "black": (bagel, (128, 64), lambda: np.where(noise(25, 4) > 0.4, 0.02, marbled())),
}


def write(name: str, folder: Path) -> None:
    surface, (around, across), texture = OBJECTS[name]
    uv = np.stack(np.meshgrid(np.linspace(0, 1, around + 1), np.linspace(0, 1, across + 1), indexing="ij"), -1)
    points = surface(*(2 * np.pi * uv[:-1, :-1].transpose(2, 0, 1))).reshape(-1, 3)
    lines = ["v {:.5f} {:.5f} {:.5f}".format(*point) for point in points]
    grid = points.reshape(around, across, 3)
    along_u, along_v = (np.roll(grid, -1, axis) - np.roll(grid, 1, axis) for axis in (0, 1))
    normals = np.cross(along_u, along_v).reshape(-1, 3)
    lines += ["vn {:.4f} {:.4f} {:.4f}".format(*normal / np.linalg.norm(normal)) for normal in normals]
    lines += ["vt {:.4f} {:.4f}".format(*pair) for pair in uv.reshape(-1, 2)]
    for i, j in np.ndindex(around, across):
        quad = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        corners = [
            "{0}/{1}/{0}".format(a % around * across + b % across + 1, a * (across + 1) + b + 1) for a, b in quad
        ]
        lines.append("f " + " ".join(corners))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "mesh.obj").write_text("\n".join(lines) + "\n")
    iio.imwrite(folder / "diffuse.png", (texture().clip(0, 1) * 255).round().astype(np.uint8))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=OBJECTS)
    parser.add_argument("folder", type=Path)
    write(**vars(parser.parse_args()))
