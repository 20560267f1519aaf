import json
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tyro

import iron_mi
from iron_mi.capture.shots import survey
from iron_mi.cli.inspect import inspect


def test_json_is_all_that_is_printed(studio, capfd):
    tyro.cli(inspect, args=[str(studio.write("colmap")), "--json", "--radius", "3"])
    result = json.loads(capfd.readouterr().out)
    assert list(result) == ["views", "skipped", "centre", "radius", "origin"]
    assert list(result["views"][0]) == ["name", "width", "height", "K", "camera_to_world"]
    np.testing.assert_allclose(result["views"][3]["camera_to_world"], studio.views[3].camera.camera_to_world, atol=1e-9)
    assert result["radius"] == 3


def test_summary(studio, capsys):
    inspect(studio.write("iron"))
    printed = capsys.readouterr().out
    assert "8 of 80×60" in printed
    assert "Warning: Few views" in printed


def test_cameras_without_photographs_are_drawn_with_their_names_as_text(studio, tmp_path, capsys):
    shutil.rmtree(studio.folder / "images")
    studio.views[0] = replace(studio.views[0], name='<b>&"x".png')
    inspect(studio.write("iron"), output=tmp_path / "cameras.svg")
    assert "No photographs were found" in capsys.readouterr().out
    titles = [title.text for title in ElementTree.parse(tmp_path / "cameras.svg").findall(".//{*}title")]
    assert titles.count('<b>&"x".png') == 2


@pytest.fixture
def run(stored, tmp_path):
    """A finished run, whose second photograph was left out."""
    result = iron_mi.load(stored)
    first, second = result.notes.views
    result.notes = replace(result.notes, views=(first, replace(second, left_out=True)))
    folder = result.save(tmp_path / "my run").parent
    (folder / "fit.json").write_text(json.dumps({"bounds": [0, 0, 0, 1], "preset": "draft", "finished": True}))
    (folder / "metrics.json").write_text(json.dumps({"verdict": "poor", "relative_error": 0.25, "warnings": ["Dim."]}))
    for picture in "preview.png", "asset/normal.png", "frames/0001.png", "turntable/0000.png":
        (folder / picture).parent.mkdir(exist_ok=True)
        (folder / picture).touch()
    return folder


def test_a_run_is_described(run, capsys):
    views = iron_mi.load(run).notes.views
    inspect(run, output=run / "cameras.svg")
    printed = capsys.readouterr().out
    for words in "a finished fit", "1 of 256×256", "draft", "190 steps", "poor, with a mean error of 25.0%", "Dim.":
        assert words in printed
    assert f"Skipped       {views[1].name}" in printed
    assert "1 cameras" in (run / "cameras.svg").read_text()
    inspect(run, json=True)
    (view,) = json.loads(capsys.readouterr().out)["views"]
    assert (view["name"], view["camera_to_world"]) == (views[0].name, views[0].camera.camera_to_world.tolist())


def test_an_unfinished_run_is_described_and_a_damaged_one_named(run, capsys):
    for name in "reconstruction.safetensors", "metrics.json":
        (run / name).unlink()
    (run / "fit.json").write_text(json.dumps({"bounds": [1, 2, 3, 4]}))
    inspect(run)
    printed = capsys.readouterr().out
    assert "an unfinished fit" in printed and "centre 1 2 3, radius 4" in printed
    (run / "fit.json").write_text("{")
    with pytest.raises(iron_mi.InputError, match=r"fit\.json: it cannot be read"):
        inspect(run)


@pytest.mark.parametrize("place", ["run", "images/run", "runs/first"])
def test_a_run_inside_its_input_is_not_listed_as_skipped(studio, run, place, tmp_path_factory):
    run = shutil.move(run, tmp_path_factory.mktemp("aside"))
    studio.write("colmap")
    before = iron_mi.read_capture(studio.folder).skipped
    shutil.copytree(run, studio.folder / place)
    assert iron_mi.read_capture(studio.folder).skipped == before == ()


def test_a_fit_into_its_own_input_adds_no_picture(tmp_path):
    (tmp_path / "asset").mkdir()
    own = "fit.json", "preview.png", "asset/reconstruction.safetensors", "asset/stock.xml", "asset/normal.png"
    for name in "1.jpg", *own:
        (tmp_path / name).touch()
    assert survey(tmp_path) == ([tmp_path / "1.jpg"], {})
