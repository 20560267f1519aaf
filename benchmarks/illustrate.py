"""The README's strip of pictures: a photograph in; normals, albedo and the relit asset out."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

import iron_mi
from iron_mi.asset import load_asset_shape
from iron_mi.capture import Camera
from iron_mi.capture.geometry import project
from iron_mi.fields.lattice import extract_surface
from iron_mi.pictures import to_srgb
from iron_mi.rendering import Renderer

SIDE, MARGIN = 640, 1.06


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("photograph", type=Path, help="one of the fit's")
    parser.add_argument("picture", type=Path)
    args = parser.parse_args()
    result = iron_mi.load(args.run)
    whole = next(view.camera for view in result.notes.views if view.name == args.photograph.name)
    pixels = project(whole, extract_surface(result.model, 64)[0] * result.radius + result.centre)
    span = MARGIN * np.ptp(pixels, axis=0).max()
    corner = (pixels.min(0) + pixels.max(0) - span) / 2
    cropped = np.array([[1, 0, -corner[0]], [0, 1, -corner[1]], [0, 0, span / SIDE]]) @ whole.K * (SIDE / span)
    camera = Camera(SIDE, SIDE, cropped, whole.camera_to_world)

    photograph = ImageOps.exif_transpose(Image.open(args.photograph).convert("RGB"))
    box = (np.concatenate([corner, corner + span]) * photograph.width / whole.width).tolist()
    layers = Renderer(result.shape(), result.up).flash(camera, 2, 4, alpha=True, aovs="normal,diffuse")
    normal = layers[..., 4:7] @ camera.camera_to_world[:3, :3] * (1, -1, -1)
    relit = Renderer(load_asset_shape(result.asset_folder), result.up).relit(camera, "studio", True, 144)
    panels = {
        "Photograph": np.array(photograph.crop(box).resize((SIDE, SIDE), Image.Resampling.LANCZOS)) / 255,
        "Normals": (normal + layers[..., 3:4]) / 2,
        "Albedo": to_srgb(layers[..., 7:]),
        "The asset, relit": to_srgb(relit),
    }
    image = Image.fromarray((np.hstack([*panels.values()]).clip(0, 1) * 255).round().astype(np.uint8))
    for index, label in enumerate(panels):
        ImageDraw.Draw(image).text((index * SIDE + 10, 8), label, font=ImageFont.load_default(32))
    image.save(args.picture, quality=88)


if __name__ == "__main__":
    main()
