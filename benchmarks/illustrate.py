"""The manual's strip of pictures: photographs in; normals, albedo and the relit asset out."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import iron_mi
from iron_mi.asset import load_asset_shape
from iron_mi.pictures import to_srgb
from iron_mi.rendering import Renderer

HEIGHT = 240


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("capture", type=Path)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--views", type=int, nargs=2, default=[1, 0], help="the second is also rendered")
    args = parser.parse_args()
    result, capture = iron_mi.load(args.run), iron_mi.read_capture(args.capture)
    views = [capture.views[index] for index in args.views]
    size = round(HEIGHT * views[-1].camera.width / views[-1].camera.height), HEIGHT
    camera = views[-1].camera.resized(*size)
    layers = Renderer(result.shape(), result.up).flash(camera, 2, 4, alpha=True, aovs="normal,diffuse")
    normal = layers[..., 4:7] @ camera.camera_to_world[:3, :3] * (1, -1, -1)
    relit = Renderer(load_asset_shape(result.asset_folder), result.up).relit(camera, "studio", False, 144)

    panels = [("Photograph", np.array(Image.open(str(v.photo)).convert("RGB").resize(size)) / 255) for v in views]
    panels += [("Normals", (normal + layers[..., 3:4]) / 2), ("Albedo", to_srgb(layers[..., 7:]))]
    panels += [("The asset, relit", to_srgb(relit))]
    left = (size[0] - HEIGHT) // 2
    strip = np.hstack([picture[:, left : left + HEIGHT] for _, picture in panels])
    image = Image.fromarray((strip.clip(0, 1) * 255).round().astype(np.uint8))
    for index, (label, _) in enumerate(panels):
        ImageDraw.Draw(image).text((index * HEIGHT + 6, 4), label, font=ImageFont.load_default(15))
    image.save(args.picture, quality=88)


if __name__ == "__main__":
    main()
