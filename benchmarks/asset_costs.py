"""How long a reconstruction takes to export, load and path trace, and how much baking it loses."""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np

import iron_mi
from iron_mi.asset import asset_placement
from iron_mi.asset.placement import moved_camera
from iron_mi.capture import CaptureOptions, load_photographs
from iron_mi.evaluation.metrics import psnr
from iron_mi.pictures import to_srgb


def tracing_seconds(shape: mi.Shape, camera: iron_mi.Camera) -> float:
    scene = mi.load_dict({"type": "scene", "shape": shape, "sky": {"type": "constant"}})
    sensor, path = mi.load_dict(iron_mi.sensor_dict(camera)), mi.load_dict({"type": "path", "max_depth": 6})
    times = []
    for seed in range(3):  # the first compiles
        start = time.perf_counter()
        dr.eval(mi.render(scene, sensor=sensor, integrator=path, spp=16, seed=seed))
        dr.sync_thread()
        times.append(time.perf_counter() - start)
    return min(times)


def flash_lit(scene_file: Path, cameras: tuple[iron_mi.Camera, ...], max_depth: int) -> list[np.ndarray]:
    scene, pictures = mi.load_file(str(scene_file)), []
    params, path = mi.traverse(scene), mi.load_dict({"type": "path", "max_depth": max_depth})
    placement = asset_placement(scene_file.parent)
    for given in cameras:
        camera = moved_camera(given, placement)
        params["flash.position"] = mi.Point3f(camera.camera_to_world[:3, 3].tolist())
        params.update()
        sensor = mi.load_dict(iron_mi.sensor_dict(camera) | {"sampler": {"type": "multijitter"}})
        pictures.append(to_srgb(mi.render(scene, sensor=sensor, integrator=path, spp=36)))
    return pictures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("test", type=Path, help="flash photographs that the fit did not see")
    parser.add_argument("--views", type=int, default=3)
    args = parser.parse_args()
    result = iron_mi.load(args.run)
    photographs = load_photographs(iron_mi.read_capture(args.test), CaptureOptions())
    cameras, asset = photographs.cameras[: args.views], result.asset_folder

    start = time.perf_counter()
    (neural,) = mi.load_dict({"type": "scene", "shape": result.shape()}).shapes()
    figures = {"load_seconds": time.perf_counter() - start}
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        result.export(Path(scratch, "asset"))
        figures |= {"export_seconds": time.perf_counter() - start, "megabytes": result.path.stat().st_size / 1e6}
    stock = mi.load_dict(result.shape(bsdf={"type": "roughplastic", "distribution": "ggx", "alpha": 0.25}))
    figures["tracing_cost"] = tracing_seconds(neural, cameras[0]) / tracing_seconds(stock, cameras[0])

    wanted = [to_srgb(photographs.image(index)[..., :3]) for index in range(len(cameras))]
    found = {
        "neural": [to_srgb(result.render(camera)) for camera in cameras],
        "baked": [to_srgb(result.render(camera, baked=True)) for camera in cameras],
        "stock": flash_lit(asset / "stock.xml", cameras, 4),
    }
    figures |= {f"{name}_psnr": float(np.mean(list(map(psnr, pictures, wanted)))) for name, pictures in found.items()}
    figures["stock_against_neural"] = float(np.mean(list(map(psnr, found["stock"], found["neural"]))))
    (traced,) = flash_lit(asset / "scene.xml", cameras[:1], 2)
    figures["path_against_flash"] = psnr(traced, to_srgb(result.render(cameras[0], direct_only=True)))
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
