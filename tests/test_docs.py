import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import mitsuba as mi
import numpy as np
import pytest

from iron_mi.backend import exr_worker
from iron_mi.cli.main import COMMANDS, main
from iron_mi.cli.parsing import parse
from iron_mi.registry import PLUGINS


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(scope="module")
def capture(root, tmp_path_factory):
    folder, small = tmp_path_factory.mktemp("docs") / "capture", ["--views", "3", "--test-views", "1", "--size", "32"]
    assert main(["synth", str(root / "scenes/bagel.xml"), "-o", str(folder), *small]) == 0
    return folder


@pytest.fixture
def workspace(capture, stored, coarse, tmp_path, monkeypatch):
    """What the pages assume: a capture, a finished run and an environment map."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(capture, "capture")
    (tmp_path / "run").mkdir()
    shutil.copy(stored, "run/reconstruction.safetensors")
    with exr_worker():
        mi.Bitmap(np.ones((4, 8, 3), np.float32)).write("sky.exr")
    return tmp_path


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/plugins.md"])
def test_python_snippets_run(root, workspace, page):
    names = {}
    exec("".join(snippets(root / page, "python")), names)
    assert "iron_mi" in names


def test_commands_run_and_fits_parse(root, workspace):
    lines = [
        line
        for page in [root / "README.md", *root.glob("docs/*.md")]
        for block in snippets(page, "sh")
        for line in block.splitlines()
    ]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("iron-mi ")]
    runnable = [words for words in commands if words[0] not in ("fit", "view") and "photos/" not in words]
    assert all(callable(parse(COMMANDS, words)) for words in commands)
    statuses = [main([*words, "--spp", "4"] if "--frames" in words else words) for words in runnable]
    assert statuses == [0] * len(runnable)
    assert len(runnable) >= 4


def test_plugin_pages_are_the_docstrings_and_their_xml_loads(root, stored, coarse, tmp_path):
    page = root / "docs/plugins.md"
    for _, module, name in PLUGINS.values():
        path = root / (module.replace("iron_mi.integrators", "integrators").replace(".", "/") + ".py")
        (plugin,) = (node for node in ast.parse(path.read_text()).body if getattr(node, "name", "") == name)
        assert ast.get_docstring(plugin) in page.read_text()
    shutil.copy(stored, tmp_path / "reconstruction.safetensors")
    for snippet in snippets(page, "xml"):
        (tmp_path / "scene.xml").write_text(f'<scene version="3.0.0">{snippet}</scene>')
        assert isinstance(mi.load_file(str(tmp_path / "scene.xml")), mi.Scene)


def test_links_lead_somewhere(root):
    for page in root / "README.md", *root.glob("docs/*.md"):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_each_edit_of_the_teaser_shows(root, stored, coarse, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(stored), "-o", str(tmp_path), "--size", "32", "--spp", "16"])
    runpy.run_path(str(root / "examples/relight.py"), run_name="__main__")
    pictures = np.array([np.array(mi.Bitmap(str(path))) for path in sorted(tmp_path.glob("*.png"))], float)
    assert len(pictures) == 5
    assert (np.abs(np.diff(pictures, axis=0)).max((1, 2, 3)) > 30).all()


START_EACH = """
import os, runpy, sys
for script in sys.argv[1:]:
    sys.argv, sys.path[0] = [script, "--help"], os.path.dirname(script)
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as stop:
        assert not stop.code, script
"""


def test_every_script_starts(root):
    """In one process, since importing torch is most of each start."""
    scripts = [script for folder in ("examples", "benchmarks", "scenes") for script in (root / folder).glob("*.py")]
    scripts = [script for script in scripts if script.name not in ("in_blender.py", "measure.py")]
    printed = subprocess.check_output([sys.executable, "-c", START_EACH, *scripts], text=True)
    assert re.findall(r"usage: (?:\S*/)?(\S+\.py)", printed) == [script.name for script in scripts]
