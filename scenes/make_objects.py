"""Make the project's own test objects, in a folder: mesh.obj and diffuse.png, or model.glb.

python scenes/make_objects.py bagel scenes/bagel
python scenes/make_objects.py flask flask && iron-mi synth flask/model.glb -o capture
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import imageio.v3 as iio
import numpy as np
import trimesh
from numpy.typing import ArrayLike
from PIL import Image
from scipy.ndimage import gaussian_filter

TEXTURE_SHAPE = 256, 768
Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Every plastic object is a deformed torus: two angles to points."""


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


class Piece(NamedTuple):
    """A closed surface as a grid of points, rows from top to bottom, and its maps, which broadcast to TEXTURE_SHAPE."""

    points: np.ndarray
    colour: ArrayLike
    """sRGB."""
    roughness: ArrayLike
    metallic: ArrayLike = 0
    normal: ArrayLike = (0, 0, 1)


def turned(profile: list[tuple[float, float]], rows: int = 96, around: int = 96) -> np.ndarray:
    """A solid of revolution about Y, from (radius, height) corners that lead from its top to its bottom."""
    corners = np.array(profile)
    along = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    line = np.column_stack([np.interp(np.linspace(0, along[-1], rows), along, values) for values in corners.T])
    line[1:-1] = (line[:-2] + 2 * line[1:-1] + line[2:]) / 4
    return ring(*np.broadcast_arrays(np.linspace(0, 2 * np.pi, around + 1), line[:, :1], line[:, 1:]))


def texel_places() -> tuple[np.ndarray, np.ndarray]:
    """Down and across a piece's maps, from 0 to 1."""
    down, across = (np.indices(TEXTURE_SHAPE) + 0.5)[..., None]
    return down / TEXTURE_SHAPE[0], across / TEXTURE_SHAPE[1]


def flask() -> list[Piece]:
    """Brass with a copper foot, a band of blue paint and a pale plastic cap."""
    cap = [(0, 0.68), (0.16, 0.68), (0.16, 0.5), (0.12, 0.48), (0.13, 0.38)]
    body = [(0.3, 0.27), (0.37, 0.1), (0.37, -0.38), (0.33, -0.5), (0.35, -0.62), (0, -0.62)]
    down, across = texel_places()
    zones = [down < 0.19, (down > 0.46) & (down < 0.64), down > 0.73]
    paint = np.where(np.sin(12 * np.pi * across) * np.sin(40 * np.pi * down) > 0.6, (0.9, 0.88, 0.8), (0.1, 0.25, 0.6))
    colour = np.select(zones, [np.array([0.8, 0.8, 0.75]), paint, np.array([0.95, 0.64, 0.54])], [0.9, 0.78, 0.45])
    roughness = np.select(zones, [0.55, 0.45, 0.4], 0.3) + 0.015 * noise(10, 5)
    return [Piece(turned(cap + body), colour, roughness, ~(zones[0] | zones[1]))]


def radio() -> list[Piece]:
    """A glossy black shell with a grey dial and a matte grille, and a steel aerial 0.02 thick."""
    angles = np.linspace(0, np.pi, 64)
    ball = turned(list(zip(np.sin(angles), np.cos(angles), strict=True)))
    shell = ball / np.linalg.norm(ball, 5, axis=-1, keepdims=True) * (0.5, 0.28, 0.2)
    down, across = texel_places()
    dial = np.hypot(2 * (across - 0.8), down - 0.5) < 0.08
    grille = (np.abs(across - 0.7) < 0.045) & (np.abs(down - 0.5) < 0.14) & (np.sin(100 * np.pi * down) > 0)
    colour, roughness = np.select([dial, grille], [0.65, 0.25], 0.09), np.where(dial | grille, 0.6, 0.22)
    rod = turned([(0, 0.7), (0.02, 0.69), (0.02, 0.67), (0.01, 0.66), (0.01, 0), (0, 0)], around=12)
    leaning = rod @ trimesh.transformations.rotation_matrix(0.35, [0, 0, 1])[:3, :3].T + (0.33, 0.24, -0.05)
    return [Piece(shell, colour, roughness), Piece(leaning, 0.8, 0.35, 1)]


def cushion() -> list[Piece]:
    """Matte striped cloth, whose weave is only in the normal map."""
    u, v = np.meshgrid(np.linspace(0, 2 * np.pi, 129), np.linspace(0, np.pi, 64))
    pleats = 1 + 0.035 * np.cos(8 * u) * np.sin(v) ** 2
    dimple = 1 - 0.45 * np.exp(-((np.sin(v) / 0.3) ** 2))
    down, across = texel_places()
    warp, weft = 2 * np.pi * 96 * across, 2 * np.pi * 32 * down
    slopes = 0.4 * np.concatenate([np.cos(warp) * np.sin(weft), np.sin(warp) * np.cos(weft)], -1)
    slopes *= np.sin(np.pi * down)  # the threads crowd together at the poles
    normal = np.concatenate([slopes, np.sqrt(1 - np.square(slopes).sum(-1, keepdims=True))], -1)
    colour = np.where(np.sin(10 * np.pi * down) > 0.3, (0.78, 0.72, 0.58), (0.55, 0.2, 0.17)) + 0.02 * noise(2, 6)
    return [Piece(ring(u, 0.7 * np.sin(v) * pleats, 0.32 * np.cos(v) * dimple), colour, 0.9, 0, normal)]


def top() -> list[Piece]:
    """A glossy black spinning top with a red ring. Its rod is 0.06 thick: three pixels in a picture of 96."""
    rod = [(0, 0.75), (0.03, 0.75), (0.03, 0.08)]
    body = [(0.12, 0.02), (0.36, -0.05), (0.48, -0.14), (0.5, -0.24), (0.4, -0.38), (0.16, -0.55), (0, -0.7)]
    down, _ = texel_places()
    painted = np.abs(down - 0.53) < 0.025
    colour = np.where(painted, (0.7, 0.15, 0.1), 0.12)
    return [Piece(turned(rod + body, rows=128, around=64), colour, np.where(painted, 0.5, 0.25))]


def urchin() -> list[Piece]:
    """Plain matte clay. Its ribs are only in the normal map, and seven pixels apart in a picture of 96."""
    u, v = np.meshgrid(np.linspace(0, 2 * np.pi, 97), np.linspace(0, np.pi, 48))
    down, across = texel_places()
    slope = 0.5 * np.sin(2 * np.pi * 32 * across) * np.sin(np.pi * down) ** 2  # fading where they crowd together
    normal = np.concatenate([slope, np.zeros_like(slope), np.sqrt(1 - slope**2)], -1)
    return [Piece(ring(u, 0.7 * np.sin(v), 0.55 * np.cos(v)), (0.76, 0.55, 0.4), 0.95, 0, normal)]


def dish() -> list[Piece]:
    """A plain, pale concavity in a glossy blue rim. The matte red outside has ribs in its normal map."""
    inside = [(0, 0.02), (0.2, 0.04), (0.37, 0.11), (0.5, 0.22)]
    outside = [(0.6, 0.22), (0.68, 0.1), (0.68, -0.1), (0.55, -0.3), (0, -0.36)]
    down, across = texel_places()
    zones = [down < 0.33, down < 0.48]
    slope = 0.4 * np.sin(2 * np.pi * 32 * across) * ((down > 0.48) & (down < 0.7))
    normal = np.concatenate([slope, np.zeros_like(slope), np.sqrt(1 - slope**2)], -1)
    colour = np.select(zones, [np.array([0.75, 0.72, 0.62]), np.array([0.2, 0.35, 0.65])], [0.7, 0.3, 0.2])
    return [Piece(turned(inside + outside), colour, np.select(zones, [0.55, 0.35], 0.7), 0, normal)]


MODELS = {"dish": dish, "flask": flask, "radio": radio, "cushion": cushion, "top": top, "urchin": urchin}


def piece_mesh(points: np.ndarray, top: float, height: float) -> trimesh.Trimesh:
    """With texture coordinates in a strip of the maps, short of its edges so that strips do not mix."""
    rows, columns = points.shape[:2]
    corner = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    faces = trimesh.geometry.triangulate_quads(corner + np.array([0, columns, columns + 1, 1]))
    vertices = points.reshape(-1, 3).round(6)
    faces = faces[trimesh.triangles.area(vertices[faces]) > 1e-12]
    welded, index = np.unique(vertices, axis=0, return_inverse=True)
    normals = trimesh.Trimesh(welded, index[faces], process=False).vertex_normals[index]
    margin = 0.5 / TEXTURE_SHAPE[0]
    u, v = np.meshgrid(np.linspace(0, 1, columns), top + height * np.linspace(margin, 1 - margin, rows))
    visual = trimesh.visual.TextureVisuals(np.column_stack([u.ravel(), 1 - v.ravel()]))
    return trimesh.Trimesh(vertices, faces, vertex_normals=normals, visual=visual, process=False)


def write_model(pieces: list[Piece], folder: Path) -> None:
    """One primitive, with the pieces' maps one above another."""

    def picture(strips: list[ArrayLike]) -> Image.Image:
        values = np.concatenate([np.broadcast_to(strip, (*TEXTURE_SHAPE, 3)) for strip in strips])
        return Image.fromarray((values.clip(0, 1) * 255).round().astype(np.uint8))

    material = trimesh.visual.material.PBRMaterial(
        baseColorTexture=picture([piece.colour for piece in pieces]),
        metallicRoughnessTexture=picture(
            [np.multiply(piece.roughness, (0, 1, 0)) + np.multiply(piece.metallic, (0, 0, 1)) for piece in pieces]
        ),
        normalTexture=picture([np.add(piece.normal, 1) / 2 for piece in pieces]),
    )
    meshes: list[Any] = [piece_mesh(piece.points, n / len(pieces), 1 / len(pieces)) for n, piece in enumerate(pieces)]
    vertices, faces = trimesh.util.append_faces([mesh.vertices for mesh in meshes], [mesh.faces for mesh in meshes])
    visual = trimesh.visual.TextureVisuals(np.concatenate([mesh.visual.uv for mesh in meshes]), material)
    normals = np.concatenate([mesh.vertex_normals for mesh in meshes])
    folder.mkdir(parents=True, exist_ok=True)
    trimesh.Trimesh(vertices, faces, vertex_normals=normals, visual=visual, process=False).export(folder / "model.glb")


def write(name: str, folder: Path) -> None:
    if name in MODELS:
        write_model(MODELS[name](), folder)
        return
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
    parser.add_argument("name", choices=[*OBJECTS, *MODELS])
    parser.add_argument("folder", type=Path)
    write(**vars(parser.parse_args()))
