import json
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import tyro

from iron_mi.cli.inspect import inspect


def test_json_is_all_that_is_printed(studio, capfd):
    tyro.cli(inspect, args=[str(studio.write("colmap")), "--json", "--radius", "3"])
    result = json.loads(capfd.readouterr().out)
    assert list(result) == ["views", "skipped", "centre", "radius"]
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
