import gc
import runpy
import sys
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits

from iron_mi import Camera
from iron_mi.backend import available_variants, torch_device
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import extract_surface
from iron_mi.fields.model import Model
from iron_mi.plugins.cameras import sensor_dict

ROOT = Path(__file__).resolve().parents[1]
FAST_GATHERS = str(ROOT / "tests" / "fast_gathers.py")
runpy.run_path(FAST_GATHERS)
torch.set_num_threads(1)
dr.set_thread_count(max(dr.thread_count(), 2))  # with one, Mitsuba hangs on an EXR file


def pytest_collection_finish():
    threadpool_limits(1, "blas")  # loaded before iron_mi, its idle threads would spin
    gc.collect()
    gc.freeze()  # or every full collection would walk through all that has been imported


@pytest.fixture(params=available_variants())
def variant(request):
    mi.set_variant(request.param)
    return request.param


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def python():
    """Makes the command that runs some code in a process of its own, which shares the tests' cached kernels."""
    return lambda code: [sys.executable, "-P", "-c", f"import iron_mi, runpy; runpy.run_path({FAST_GATHERS!r})\n{code}"]


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the acceptance data is not beside the checkout")
    return folder


@pytest.fixture
def stored(variant):
    """A tiny reconstruction in format version 1: a bagel."""
    return ROOT / "tests" / "data" / "version1.safetensors"


@pytest.fixture
def coarse(variant, monkeypatch):
    """Meshes fine enough for the stored bagel and small pictures, and scores from few points."""
    monkeypatch.setattr("iron_mi.plugins.neural_sdf.DEFAULT_RESOLUTION", 96)
    monkeypatch.setattr("iron_mi.evaluation.object_scores.extract_surface", lambda model, _: extract_surface(model, 96))
    monkeypatch.setattr("iron_mi.evaluation.metrics.CHAMFER_SAMPLES", 2000)
    monkeypatch.setattr("iron_mi.evaluation.true_materials.SAMPLES", 8000)


@pytest.fixture
def sphere(variant):
    """Untrained networks: a grey sphere of radius 0.5."""
    torch.manual_seed(0)
    config = FieldConfig(sdf_levels=(4, 8, 16), material_levels=(4, 16))
    return Model(config).to(torch_device())


@pytest.fixture
def look(variant):
    """Makes a sensor at `eye` that looks at the origin."""

    def make(eye=(0, 0.5, 2.5), size=48, **film):
        pose = np.array(mi.ScalarTransform4f().look_at(eye, [0, 0, 0], [0, 1, 0]).matrix) @ np.diag([-1, -1, 1, 1])
        K = np.array([[1.5 * size, 0, 0.48 * size], [0, 1.4 * size, 0.53 * size], [0, 0, 1]])
        description = sensor_dict(Camera(size, size, K, pose))
        description["film"] |= film
        return mi.load_dict(description)

    return make
