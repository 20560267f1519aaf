"""One function a command. Heavy imports wait until a command runs, so that --help is quick."""

import json
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Literal

import tyro
from tyro.conf import Positional

from iron_mi.capture.options import CaptureOptions
from iron_mi.cli.flags import MoreInputs, OptionalOutput, Output, Threads, Variant, require_range, start
from iron_mi.errors import InputError

MAX_SIDE = 1 << 14


def fit(
    input: Positional[Path],
    more: MoreInputs = (),
    *,
    output: Output,
    preset: Literal["draft", "default", "fine", "mlp", "paper"] = "default",
    minutes: float | None = None,
    seed: int = 0,
    holdout: int = 0,
    no_edges: bool = False,
    direct_only: bool = False,
    no_metals: bool = False,
    keep_support: bool = False,
    overwrite: bool = False,
    threads: Threads = None,
    variant: Variant = "auto",
    options: Annotated[CaptureOptions, tyro.conf.arg(name="")] = CaptureOptions(),  # noqa: B008
) -> None:
    """Reconstruct an object from flash photographs or videos. Run it again to resume.

    Args:
        input: A folder of photographs or videos, a video, a capture with cameras, a camera file or a Mitsuba scene.
        output: The run folder.
        preset: draft is quick; fine refines a default fit, which the run folder may hold already; paper is the paper's
            networks and schedule, for a GPU; mlp is that, scaled to a CPU.
        minutes: Fit the whole job into about this long.
        seed: Of the random numbers.
        holdout: Keep every K-th photograph out of the fit, and score against those.
        no_edges: Leave out edge sampling, as in the paper's ablation.
        direct_only: Leave out inter-reflection, as the paper does.
        no_metals: Fit every part as a dielectric.
        keep_support: Keep what the object stands on as part of the asset.
        overwrite: Discard what the run folder holds of an earlier fit.
    """
    start(threads, variant)
    import iron_mi

    iron_mi.fit(
        [input, *more], output, preset=preset, minutes=minutes, seed=seed, holdout=holdout, edges=not no_edges,
        direct_only=direct_only, metals=not no_metals, keep_support=keep_support, overwrite=overwrite, options=options,
    )  # fmt: skip
    print(f"Asset:  {output / 'asset'}\nReport: {output / 'report.html'}")


def view(
    run: Positional[Path],
    host: str = "127.0.0.1",
    port: int = 8080,
    no_browser: bool = False,
    threads: Threads = None,
    variant: Variant = "auto",
) -> None:
    """Show a run in the browser until Ctrl-C, following its fit if that is still going on.

    Args:
        run: A run folder, an asset folder or a reconstruction file.
        host: The address to listen on. Whoever can reach it sees the object and its photographs.
        port: The first port to try; 0 for any.
        no_browser: Only print the page's address.
    """
    require_range("--port", port, 0, 64000)
    start(threads, variant)
    from iron_mi.viewer.server import Viewer

    with closing(Viewer(run, host, port)) as viewer, suppress(KeyboardInterrupt):
        print(f"Viewing at {viewer.url} until Ctrl-C.", flush=True)
        if not no_browser:
            viewer.open_browser()
        while True:
            viewer.refresh()


def render(
    run: Positional[Path],
    output: Output,
    cameras: Path | None = None,
    envmap: Path | None = None,
    hide_envmap: bool = False,
    direct_only: bool = False,
    baked: bool = False,
    spp: int | None = None,
    frames: int = 24,
    size: int = 512,
    threads: Threads = None,
    variant: Variant = "auto",
) -> None:
    """Write one sRGB PNG a camera, under the fitted flash or path traced under an environment map.

    Args:
        run: A run folder, an asset folder or a reconstruction file.
        output: The folder for the pictures.
        cameras: A capture, a camera file or a Mitsuba scene. Without it, a turntable.
        envmap: Relight with this latitude-longitude map.
        hide_envmap: Make the background black.
        direct_only: Leave inter-reflection out of flash pictures, as the paper does.
        baked: Render the exported mesh and textures instead of the fitted fields.
        spp: Samples a pixel. Default: 9 under the flash, 256 under a map.
        frames: Of the turntable.
        size: Of the turntable's pictures, in pixels.
    """
    require_range("--spp", spp, 1, 1 << 16 if envmap else 256)
    require_range("--frames", frames, 1, 3600)
    require_range("--size", size, 1, MAX_SIDE)
    if hide_envmap and envmap is None:
        raise InputError("--hide-envmap", "there is no map to hide", "Add --envmap FILE.")
    start(threads, variant)
    from iron_mi.capture import in_run_frame, read_capture
    from iron_mi.files import make_folder
    from iron_mi.pictures import write_png
    from iron_mi.progress import reporting
    from iron_mi.reconstruction import load
    from iron_mi.rendering import read_envmap, turntable

    result = load(run)
    if envmap is not None:
        read_envmap(envmap)  # to refuse a bad one before any work
    if cameras is None:
        ring = turntable(result.centre, result.radius, result.up, frames, size)
        shots = {output / f"{number:04}.png": camera for number, camera in enumerate(ring)}
    else:
        capture = read_capture(cameras, need_photographs=False, workspace=result.path.parent)
        views = in_run_frame(capture, result.notes.origin, result.centre).views
        shots = {output / Path(view.name).with_suffix(".png"): view.camera for view in views}
        if {view.photo.resolve() for view in views if view.photo} & {path.resolve() for path in shots}:
            raise InputError(output, "the pictures would replace the photographs", "Choose another folder with -o.")
    make_folder(output)
    with reporting() as report:
        for number, (path, camera) in enumerate(shots.items()):
            report("Rendering", number / len(shots))
            if envmap is None:
                image = result.render(camera, direct_only=direct_only, baked=baked, spp=spp or 9)
            else:
                image = result.relight(camera, envmap, hide_envmap=hide_envmap, baked=baked, spp=spp or 256)
            write_png(path, image)
    print(f"Wrote {len(shots)} pictures to {output}")


def export(
    run: Positional[Path],
    output: OptionalOutput = None,
    faces: int | None = None,
    texture_size: int | None = None,
    upright: bool = False,
    size: Annotated[float | None, tyro.conf.arg(metavar="METRES")] = None,
    mesh: Path | None = None,
    threads: Threads = None,
    variant: Variant = "auto",
) -> None:
    """Write the asset folder again, or one glTF, USDZ, STL, PLY or OBJ file.

    Args:
        run: A run folder or a reconstruction file.
        output: The asset folder, or a name that ends in .glb, .usdz, .stl, .ply or .obj. Default: RUN/asset.
        faces: Triangles to simplify to. Default: the preset's.
        texture_size: Texels along a side. Default: the preset's.
        upright: Turn the object so that +Y is up, and stand it on y = 0 over the origin. In an STL, +Z is up.
        size: Scale the object to this longest side. Default: a unit of the cameras is a metre.
        mesh: Bake onto this retopologised mesh, with its own texture coordinates if it has them.
    """
    start(threads, variant)
    from iron_mi.progress import reporting
    from iron_mi.reconstruction import load
    from iron_mi.runs.folder import locked

    result = load(run)
    folder = result.asset_folder if output is None else output
    run_folder = folder.absolute().parent
    with locked(run_folder) if run_folder == result.path.parent else nullcontext(), reporting() as report:
        result.export(
            folder, faces=faces, texture_size=texture_size, upright=upright, size=size, mesh=mesh, progress=report
        )
    print(f"Asset: {folder}")


def evaluate(
    run: Positional[Path],
    against: Path | None = None,
    mesh: Path | None = None,
    envmap: Path | None = None,
    threads: Threads = None,
    variant: Variant = "auto",
) -> None:
    """Print scores of the shape, the materials and the pictures as JSON.

    Args:
        run: A run folder, an asset folder or a reconstruction file.
        against: Flash photographs with cameras, or a folder with test/, relit/ and truth/.
            Default: the capture that the fit simulated.
        mesh: The true mesh or glTF model, in the run's frame.
        envmap: The map that relit/ was lit by, to score relighting too. It also lights a glTF truth.
    """
    start(threads, variant)
    import iron_mi

    print(json.dumps(iron_mi.evaluate(iron_mi.load(run), against, mesh=mesh, envmap=envmap), indent=1))


def synth(
    scene: Positional[Path],
    output: Output,
    views: int = 60,
    test_views: int = 4,
    size: int = 256,
    spp: int = 16,
    seed: int = 0,
    envmap: Path | None = None,
    threads: Threads = None,
    variant: Variant = "auto",
) -> None:
    """Photograph a Mitsuba scene's shapes or a glTF model with a simulated flash.

    Args:
        scene: The scene's XML file, or the model's .glb or .gltf.
        output: A new folder for train/, test/ and truth/.
        views: Photographs to fit.
        test_views: Photographs to score against.
        size: Of the photographs, in pixels.
        spp: Samples a pixel.
        seed: Of the cameras' places.
        envmap: Also write relit/, the test views under this map.
    """
    require_range("--views", views, 1, 2000)
    require_range("--test-views", test_views, 1, 2000)
    require_range("--size", size, 16, 4096)
    require_range("--spp", spp, 1, (1 << 29) // size**2)
    require_range("--seed", seed, 0, 1 << 62)
    start(threads, variant)
    from iron_mi.evaluation.simulate import photograph_scene
    from iron_mi.progress import reporting

    with reporting() as report:
        photograph_scene(
            scene, output, views=views, test_views=test_views, size=size, spp=spp, seed=seed, envmap=envmap,
            progress=lambda fraction: report("Photographing", fraction),
        )  # fmt: skip
    print(f"Capture: {output / 'train'}")
