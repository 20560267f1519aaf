import json
import shutil
from dataclasses import asdict

import pytest
from playwright.sync_api import sync_playwright
from safetensors.torch import save_file

from iron_mi.files import replacing


@pytest.fixture
def checkpoint(tmp_path):
    """Makes `tmp_path` a run in progress that has got as far as the given model."""

    def write(model):
        record = {"bounds": [*model.centre, model.radius], "settings": {"fields": asdict(model.config)}}
        (tmp_path / "fit.json").write_text(json.dumps(record))
        with replacing(tmp_path / "checkpoint.safetensors") as partial:
            save_file({f"weights.model.{name}": weights for name, weights in model.state_dict().items()}, partial)

    return write


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--enable-unsafe-swiftshader"])
        yield browser.new_page(viewport={"width": 900, "height": 600})
        browser.close()
