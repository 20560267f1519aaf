"""The asset's maps of `neural_roughplastic`'s parameters, and its normal map."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.encoding import as_it_is, exr, grey, png, with_text
from iron_mi.pictures import to_srgb

Files = dict[str, Callable[[], bytes]]
"""What makes each file's content. Any thread may call one."""


def texture_files(baked: Baked) -> Files:
    maps = baked.maps
    files: Files = {
        "normal.png": partial(normal_png, baked),
        "diffuse_albedo.exr": partial(exr, baked, maps.diffuse, 3),
        "diffuse_albedo.png": partial(png, baked, to_srgb, maps.diffuse),
        "specular_albedo.exr": partial(exr, baked, maps.specular, 3),
        "specular_albedo.png": partial(_specular_png, baked),
    }
    for name, values in ("roughness", maps.alpha), ("metallic", maps.metallic), ("matte", maps.matte):
        files |= {f"{name}.exr": partial(exr, baked, values, 1), f"{name}.png": partial(png, baked, as_it_is, values)}
    return files


def normal_png(baked: Baked) -> bytes:
    return png(baked, lambda normal: normal / 2 + 0.5, baked.maps.normal)


def specular_scale(specular: np.ndarray) -> int:
    """A specular albedo may exceed one, so a picture shows it divided by this power of two."""
    return 2 ** math.ceil(math.log2(max(specular.max(), 1)))


def _specular_png(baked: Baked) -> bytes:
    scale = specular_scale(baked.maps.specular)
    picture = png(baked, lambda specular: grey(to_srgb(specular / scale)), baked.maps.specular)
    return with_text(picture, "scale", str(scale))
