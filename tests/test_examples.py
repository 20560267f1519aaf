import json
import runpy
import sys
from types import SimpleNamespace

import mitsuba as mi
import numpy as np
import pytest
import trimesh

import iron_mi
from iron_mi.training.presets import PRESETS


def run(root, monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(root / "examples" / name), run_name="__main__")


def test_the_siren_opens_the_bagels_hole_and_is_relit(root, variant, tmp_path, monkeypatch):
    assert len((root / "examples/siren.py").read_text().splitlines()) <= 60
    film = '<film type="hdrfilm"><integer name="width" value="32"/><integer name="height" value="32"/></film>'
    scene = (root / "scenes/bagel.xml").read_text().replace("</sensor>", f"{film}</sensor>")
    (tmp_path / "bagel.xml").write_text(scene.replace('"bagel/', f'"{root}/scenes/bagel/'))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("iron_mi.fields.modules.VOXELS", 64)
    found = run(root, monkeypatch, "siren.py", "bagel.xml", "--steps", 80)

    vertices, _, faces = found["relit"].shapes()[0].arrays()
    assert trimesh.Trimesh(vertices, faces).euler_number == 0
    on_truth = trimesh.load_mesh(root / "scenes/bagel/mesh.obj").vertices
    distances = found["sdf"](found["points"].new_tensor(on_truth)).abs()
    assert distances.mean() < 0.025
    red, _, blue = np.array(mi.Bitmap("siren.png"))[20:26, 12:20].mean((0, 1))
    assert red > 1.4 * blue


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("scores", [{}, {"chamfer": 0.00123, "flash_psnr": 35.06}])
def test_the_demo_takes_every_preset_and_sums_up(root, tmp_path, monkeypatch, capsys, preset, scores):
    def fit(scene, output, *, preset):
        metrics = {"verdict": f"good by {preset}", "seconds": 61.2, "views": [{"psnr": 30.0}] * 100} | scores
        (output / "metrics.json").write_text(json.dumps(metrics))
        return SimpleNamespace(asset_folder=output / "asset")

    fit.__wrapped__, fit.__annotations__ = iron_mi.fit, iron_mi.fit.__annotations__
    monkeypatch.setitem(vars(iron_mi), "fit", fit)
    run(root, monkeypatch, "fit_flash.py", "scene.xml", "-o", tmp_path, "--preset", preset)
    lines = capsys.readouterr().out.splitlines()
    figures = ["Chamfer distance: 0.0012", "PSNR, test views: 35.1 dB"] if scores else []
    assert lines[:-3] == [f"Verdict: good by {preset}", *figures, "Time: 61 s"]
