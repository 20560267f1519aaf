"""The `neural_sdf` shape. Every call to Mitsuba's mesh API is in this file."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from iron_mi.backend import torch_device
from iron_mi.errors import InputError
from iron_mi.fields.allocation import large_zeros
from iron_mi.fields.lattice import COARSEST, Lattice, extract_surface, in_chunks, sample_lattice
from iron_mi.fields.model import MAX_STEP, Model
from iron_mi.fields.sdf import length
from iron_mi.fields.spline_kernels import shared
from iron_mi.fields.storage import load_model
from iron_mi.plugins.bridge import Bridge
from iron_mi.plugins.cameras import matrix_of, to_world_of
from iron_mi.plugins.crossing import new_anchor
from iron_mi.plugins.handles import InFit, object_of
from iron_mi.plugins.material_volume import baked_materials
from iron_mi.plugins.rest import rest_attributes
from iron_mi.plugins.watch import GradientWatch

DEFAULT_RESOLUTION = 320
GRID_RESOLUTION = 4 * COARSEST
"""The least that is sampled from a quarter of its resolution. Half of it serves a shape whose mesh is no finer."""
WATCH_RESOLUTION = 32
"""Of the lattice on which a new body would show."""
STILL, ADRIFT = 0.02, 0.7
"""In cells of the mesh. Vertices stay while the surface is nearer than the first, and follow it up to the second."""
_expansion_lock = threading.Lock()


class NeuralSDF(mi.Mesh):
    """A reconstruction as a shape.

    Rays are traced against a marching-cubes mesh whose vertices and normals come from the SDF. The
    `flash` integrator then moves each hit onto the true zero set; stock integrators use the mesh.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `filename` | string | none | A reconstruction. Without one: untrained fields, a sphere of radius 0.5 |
    | `to_world` | transform | identity | Applied to the reconstruction in its own frame and units |
    | `resolution` | integer | 320 | Marching-cubes cells across the bounds, 16 to 1024 |
    | `material_resolution` | integer | as fitted; 256 for modules | Voxels across the bounds, for stock integrators |
    | (nested) | BSDF | its own materials | Any BSDF. Media and area emitters may be nested too |

    `shape.model` is the torch module. `mi.traverse` shows `to_world`, and `weights`, which stands for the
    module's parameters: a gradient that reaches it through `mi.render` lands in their `.grad`. After changing
    them, call `params.set_dirty("<id>.weights")` and `params.update()`. The mesh then follows the surface, and
    is built anew only once that has moved by most of a cell.

    Limits: `llvm_ad_rgb` and `cuda_ad_rgb` only; reverse mode only. Only `flash` and `flash_volume` give
    `weights` a gradient; under a stock integrator, the first backward pass warns or fails. Only stock integrators
    render a mesh whose buffers have been edited. There are no texture coordinates, so a 2D texture repeats on every
    triangle.

    ```xml
    <shape type="neural_sdf">
        <string name="filename" value="reconstruction.safetensors"/>
    </shape>
    ```
    """

    def __init__(self, props: mi.Properties) -> None:
        self.source: Path | None = None
        if "filename" in props:
            self.source = Path(str(mi.file_resolver().resolve(props["filename"]))).resolve()
            self.model = load_model(self.source)
        else:
            self.model = object_of(props["model_handle"]) if "model_handle" in props else Model()
        self.model.to(torch_device())
        self.resolution = int(props.get("resolution", DEFAULT_RESOLUTION))
        if not 16 <= self.resolution <= 1024:
            raise InputError("neural_sdf", f"resolution is {self.resolution}", "Choose 16 to 1024.")
        voxels = props.get("material_resolution")
        if voxels is not None and not (isinstance(voxels, int) and 0 <= voxels <= 2048):
            raise InputError("neural_sdf", f"material_resolution is {voxels}", "Choose a whole number up to 2048.")
        self.materials = baked_materials(self.model, voxels)
        # A fit works in the fields' own frame, which no `to_world` of 32 bits would reach exactly.
        self._in_fit: InFit | None = object_of(props["fit_handle"]) if "fit_handle" in props else None
        self.to_world, self.watch = to_world_of(props), GradientWatch()
        self.weights = new_anchor() if self._in_fit else self.watch.anchor()
        self._build_bridge()
        self.is_inside_out = bool(props.get("flip_normals", False))
        self.is_bent = False
        """Whether the mesh has been edited, and so has left the fields' surface."""
        self._grid: Lattice | None = None
        self.meshes = 0
        """How often the faces have been made."""

        self.was_given_bsdf = any(isinstance(child, mi.BSDF) for _, child in props.objects(mark_queried=False))
        if not self.was_given_bsdf:
            damping = self._in_fit.base_damping if self._in_fit else 0.0
            props["bsdf"] = mi.load_dict({"type": "neural_roughplastic", "fit_base_damping": damping})
        super().__init__(props.id() or "neural_sdf", 3, 1, props, has_vertex_normals=True)
        for bsdf in mi.traverse(self.bsdf()).hierarchy:
            if hasattr(bsdf, "worn") and bsdf.takes_fields_of(self.source):
                bsdf.worn.append((mi.ShapePtr(self), self.materials))
                if bsdf.source is not None and len(bsdf.worn) == 1:
                    bsdf.volume = self.materials
        self.remesh()

    def _build_bridge(self) -> None:
        determinant = np.linalg.det(matrix_of(self.to_world))
        if not abs(determinant) > 0:
            raise InputError("neural_sdf", "to_world is singular", "Give it a scale other than zero.")
        self._mirrored = determinant < 0
        frame = np.eye(4) if self._in_fit else self.model.unit_to_frame
        training = self._in_fit.fields if self._in_fit else None
        self.bridge = Bridge(self.model, frame, self.weights, training).placed_by(self.to_world)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mesh's vertices, normals and faces, each N×3."""
        buffers = self.vertex_positions_buffer(), self.vertex_normals_buffer(), self.faces_buffer()
        vertices, normals, faces = (np.array(buffer).reshape(-1, 3) for buffer in buffers)
        return vertices.astype(float), normals, faces.astype(int)

    def distance_grid(self) -> Lattice:
        """A coarse copy of the SDF that tells volume rendering where to look. It stays at one address."""
        is_coarse = self.resolution <= GRID_RESOLUTION // 2 and not self._in_fit
        resolution = GRID_RESOLUTION // 2 if is_coarse else GRID_RESOLUTION
        if self._grid is None:
            self._grid = sample_lattice(self.model, resolution, band=0.02)
            self._grid_values, self._grid_is_stale = mi.Float(shared(self._grid.values)), False
        elif self._grid_is_stale:
            self._grid.values.copy_(sample_lattice(self.model, resolution, band=0.02).values)
            self._grid_is_stale = False
        return self._grid

    def distance_values(self) -> mi.Float:
        self.distance_grid()
        return self._grid_values

    def forget_grid(self) -> None:
        self._grid_is_stale = True

    def remesh(self, watched: Tensor | None = None) -> None:
        """`watched` is the SDF at `WATCH_RESOLUTION`, if that is at hand."""
        vertices, faces = extract_surface(self.model, self.resolution)
        self.is_empty, self.meshes = not len(faces), self.meshes + 1
        if self.is_empty:  # Mitsuba has no empty mesh
            vertices, faces = np.eye(3, dtype=np.float32) * 1e-6, np.array([[0, 1, 2]])
        self._cut = torch.from_numpy(vertices).T.to(self.model.device).contiguous()
        self._watched = sample_lattice(self.model, WATCH_RESOLUTION).values if watched is None else watched
        self._faces = faces
        self._place(*self._settled(), new_faces=True)

    def _settled(self) -> tuple[Tensor, Tensor]:
        """The vertices of marching cubes, moved onto the surface, and the SDF's gradient there."""

        def settle(points: Tensor) -> Tensor:
            moved, local = self.model.slide(points)
            return torch.cat([moved - points, local.gradient])

        step, gradient = in_chunks(settle, self._cut).split(3)
        self._adrift = (length(step) > min(ADRIFT * 2 / self.resolution, 0.99 * MAX_STEP)).float().mean().item()
        return self._cut + step * (ADRIFT * 2 / self.resolution / length(step)).clamp(max=1), gradient

    def follow_weights(self) -> None:
        """Do as little as keeps the mesh on the surface."""
        watched, cell = sample_lattice(self.model, WATCH_RESOLUTION).values, 2 / self.resolution
        crossed = (watched * self._watched < 0) & ((watched - self._watched).abs() > 2 * cell)
        if self.is_empty or crossed.any():
            self.remesh(watched)
            return
        points, gradient = self._settled()
        if self._adrift > 2e-3:
            self.remesh(watched)
        elif self.is_bent or (length(points - self.unit_vertices) > STILL * cell).any():
            self._place(points, gradient, new_faces=self.is_bent)

    def _place(self, points: Tensor, gradient: Tensor, new_faces: bool) -> None:
        self.unit_vertices, self._gradient, unit = points, gradient, points.T.cpu().numpy()
        faces = self._faces[:, ::-1] if self._mirrored else self._faces
        linear, shift = self.bridge.unit_to_world[:3, :3], self.bridge.unit_to_world[:3, 3]
        normals = gradient.T.cpu().numpy() @ np.linalg.inv(linear)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-20

        params = mi.traverse(self)
        params["vertex_positions"] = self._attached(mi.Point3f, unit @ linear.T + shift)
        if new_faces:
            params["faces"] = _buffer(mi.UInt32, faces, np.uint32)
        with _no_expansion():
            params.update()
        params["vertex_normals"] = self._attached(mi.Normal3f, normals)  # after the update, which recomputes them
        params.update()
        self.is_bent = False
        if self._in_fit:  # which never reads baked materials
            return
        rest = (unit * self.model.radius + self.model.centre).astype(np.float32)
        for name, values in rest_attributes(rest, faces, self._mirrored).items():
            if name in params:  # in place, since the user's own `params` point to the attribute
                params[name] = _buffer(mi.Float, values)
            else:
                self.add_attribute(name, 3, values.ravel())

    def _attached(self, kind: Any, values: np.ndarray) -> mi.Float:
        """A buffer of N×3 points or normals in the world, with the gradient of `to_world` for stock integrators."""
        buffer = _buffer(mi.Float, values)
        if not dr.grad_enabled(self.to_world):
            return buffer
        return dr.ravel(self.to_world @ (dr.detach(self.to_world).inverse() @ dr.unravel(kind, buffer)))

    def traverse(self, callback: mi.TraversalCallback) -> None:
        super().traverse(callback)
        for name, value in ("to_world", self.to_world), ("weights", self.weights):
            callback.put(name, value, mi.ParamFlags.Differentiable | mi.ParamFlags.Discontinuous)

    def parameters_changed(self, keys: list[str]) -> None:
        if "to_world" in keys:
            self._build_bridge()
            self._place(self.unit_vertices, self._gradient, new_faces=True)
        if "weights" in keys:
            dr.enable_grad(self.weights)
            self.forget_grid()
            self.materials.forget()
            self.follow_weights()
        if not {"to_world", "weights"} & set(keys):
            self.is_bent |= bool({"vertex_positions", "vertex_normals", "faces"} & set(keys))
            super().parameters_changed(keys)

    def to_string(self) -> str:
        return f"NeuralSDF[filename={self.source}, faces={self.face_count()}]"


@contextmanager
def _no_expansion() -> Iterator[None]:
    """Mitsuba would sum the normals in a copy for each thread, and compile that anew for every number of vertices."""
    with _expansion_lock:
        threshold = dr.expand_threshold()
        dr.set_expand_threshold(0)
        try:
            yield
        finally:
            dr.set_expand_threshold(threshold)


def _buffer(kind: Any, array: np.ndarray, dtype: Any = np.float32) -> Any:
    """Always aligned. NumPy aligns now one way and now another, and each would be traced and compiled anew."""
    aligned = large_zeros([array.size], torch.device("cpu")).numpy().view(dtype)
    aligned[:] = array.ravel()
    return kind(aligned)
