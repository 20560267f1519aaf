"""A USDZ package within what AR Quick Look reads: one binary layer, one mesh, and UsdPreviewSurface with PNGs."""

from __future__ import annotations

import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.encoding import png
from iron_mi.asset.pbr import base_colour, metalness
from iron_mi.asset.textures import Files, normal_png
from iron_mi.errors import InputError
from iron_mi.fields.coat import IOR

LAYER = "model.usdc"


def require_usd(path: Path) -> None:
    if find_spec("pxr") is None:
        raise InputError(path, "USDZ needs usd-core", 'Run `pip install ".[usd]"` in iron-mi\'s folder.')


def usdz(baked: Baked) -> bytes:
    from pxr import Sdf, Tf

    maps = baked.maps
    textures: Files = {
        "diffuseColor": lambda: png(baked, base_colour, maps.diffuse, maps.alpha, maps.metallic, maps.matte),
        "roughness": lambda: png(baked, np.sqrt, maps.alpha),
        "metallic": lambda: png(baked, metalness, maps.alpha, maps.metallic, maps.matte),
        "normal": lambda: normal_png(baked),
    }
    with tempfile.TemporaryDirectory(prefix="iron-mi-") as scratch:
        folder = Path(scratch)
        for name, make in textures.items():
            (folder / f"{name}.png").write_bytes(make())
        try:
            stage = _stage(baked, [*textures])  # it must outlive the use of its layer
            stage.GetRootLayer().Export(str(folder / LAYER))
            with Sdf.ZipFileWriter.CreateNew(str(folder / "model.usdz")) as package:  # stored and aligned, as USDZ is
                for name in LAYER, *(f"{name}.png" for name in textures):  # the first is the one that is opened
                    package.AddFile(str(folder / name), name)
        except Tf.ErrorException as error:
            raise OSError(f"USD cannot write to {folder.parent}") from error
        return (folder / "model.usdz").read_bytes()


def _stage(baked: Baked, textures: list[str]) -> Any:
    from pxr import Kind, Sdf, Usd, UsdGeom, UsdShade, Vt

    stage = Usd.Stage.CreateInMemory()
    UsdGeom.SetStageUpAxis(stage, UsdGeom.Tokens.y)
    UsdGeom.SetStageMetersPerUnit(stage, 1)
    root = UsdGeom.Xform.Define(stage, "/Object").GetPrim()
    Usd.ModelAPI(root).SetKind(Kind.Tokens.component)
    stage.SetDefaultPrim(root)

    atlas, mesh = baked.atlas, UsdGeom.Mesh.Define(stage, "/Object/Mesh")
    points = Vt.Vec3fArray.FromNumpy(baked.vertices[atlas.vertex].astype(np.float32))
    mesh.CreatePointsAttr(points)
    mesh.CreateExtentAttr(UsdGeom.PointBased.ComputeExtent(points))
    mesh.CreateFaceVertexCountsAttr(Vt.IntArray.FromNumpy(np.full(len(atlas.faces), 3, np.int32)))
    mesh.CreateFaceVertexIndicesAttr(Vt.IntArray.FromNumpy(atlas.faces.astype(np.int32).ravel()))
    mesh.CreateSubdivisionSchemeAttr(UsdGeom.Tokens.none)  # USD's default would smooth it and ignore its normals
    mesh.CreateNormalsAttr(Vt.Vec3fArray.FromNumpy(baked.normals.astype(np.float32)))
    mesh.SetNormalsInterpolation(UsdGeom.Tokens.vertex)
    st = UsdGeom.PrimvarsAPI(mesh).CreatePrimvar("st", Sdf.ValueTypeNames.TexCoord2fArray, UsdGeom.Tokens.vertex)
    st.Set(Vt.Vec2fArray.FromNumpy(atlas.uv.astype(np.float32)))
    UsdShade.MaterialBindingAPI.Apply(mesh.GetPrim()).Bind(_material(stage, textures))
    return stage


def _material(stage: Any, textures: list[str]) -> Any:
    """Each of `textures` is an input of UsdPreviewSurface, and has a PNG of that name."""
    from pxr import Sdf, UsdShade

    types, material = Sdf.ValueTypeNames, UsdShade.Material.Define(stage, "/Object/Material")

    def shader(name: str, kind: str, **inputs: tuple[Any, Any]) -> Any:
        node = UsdShade.Shader.Define(stage, material.GetPath().AppendChild(name))
        node.CreateIdAttr(kind)
        for key, (value_type, value) in inputs.items():
            node.CreateInput(key, value_type).Set(value)
        return node

    surface = shader("Surface", "UsdPreviewSurface", ior=(types.Float, IOR))
    material.CreateSurfaceOutput().ConnectToSource(surface.CreateOutput("surface", types.Token))
    st = shader("st", "UsdPrimvarReader_float2", varname=(types.String, "st")).CreateOutput("result", types.Float2)
    for name in textures:
        space, clamp = (types.Token, "sRGB" if name == "diffuseColor" else "raw"), (types.Token, "clamp")
        file = types.Asset, f"{name}.png"
        texture = shader(name, "UsdUVTexture", file=file, sourceColorSpace=space, wrapS=clamp, wrapT=clamp)
        texture.CreateInput("st", types.Float2).ConnectToSource(st)
        if name == "normal":
            texture.CreateInput("scale", types.Float4).Set((2, 2, 2, 1))
            texture.CreateInput("bias", types.Float4).Set((-1, -1, -1, 0))
        wanted = {"diffuseColor": types.Color3f, "normal": types.Normal3f}.get(name, types.Float)
        channels = ("r", types.Float) if wanted == types.Float else ("rgb", types.Float3)
        surface.CreateInput(name, wanted).ConnectToSource(texture.CreateOutput(*channels))
    return material
