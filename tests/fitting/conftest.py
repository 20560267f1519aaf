import shutil
from dataclasses import replace
from functools import partial

import pytest

from iron_mi.backend import activate
from iron_mi.evaluation import review
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.fields.config import FieldConfig
from iron_mi.silhouettes import prompting
from iron_mi.training.presets import PRESETS


@pytest.fixture(scope="session")
def bagel(root, tmp_path_factory):
    """A capture far from the origin and far from unit size."""
    activate()
    folder = tmp_path_factory.mktemp("bagel")
    shutil.copytree(root / "scenes" / "bagel", folder / "bagel")
    place = '<transform name="to_world"><scale value="30"/><translate value="100, -20, 5"/></transform>'
    (folder / "scene.xml").write_text(
        (root / "scenes" / "bagel.xml").read_text().replace("</shape>", place + "</shape>")
    )
    photograph_scene(folder / "scene.xml", folder / "<b>capture", views=20, test_views=2, size=64)
    return folder / "<b>capture"


@pytest.fixture
def few_views(monkeypatch):
    """The segmentation model takes a second for each."""
    monkeypatch.setattr(prompting, "SCOUTS", 4)
    monkeypatch.setattr(prompting, "VIEWS", 9)


def _small_report(monkeypatch):
    """Its pictures would take a third of a short fit's time."""
    for name, value in {"SHOWN_SIDE": 128, "TURNTABLE_FRAMES": 1, "TURNTABLE_SIDE": 32, "TURNTABLE_CELLS": 32}.items():
        monkeypatch.setattr(review, name, value)


@pytest.fixture(scope="session")
def small_report():
    return _small_report


def _shrink(monkeypatch, volume_steps, surface_steps, cells=32):
    draft = PRESETS["draft"]
    small = replace(
        draft,
        fields=FieldConfig(sdf_levels=tuple(n for n in (8, 16, 32, 64) if n <= cells), material_levels=(16, 48)),
        volume=replace(draft.volume, steps=volume_steps, rays=1024, stereo_blocks=4000),
        surface=replace(draft.surface, steps=surface_steps, tiles=12, proxy_resolution=2 * cells),
        mesh_resolution=2 * cells,
        faces=3000,
        texture_size=128,
    )
    monkeypatch.setitem(PRESETS, "default", small)
    _small_report(monkeypatch)


@pytest.fixture
def shrink(monkeypatch):
    """Makes `default` a very short fit."""
    return partial(_shrink, monkeypatch)
