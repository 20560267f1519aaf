"""The paper's method, through `dr.wrap`."""

import itertools
import json
import shutil
from dataclasses import asdict, replace
from types import SimpleNamespace

import drjit as dr
import imageio.v3 as iio
import numpy as np
import pytest
import torch

import iron_mi
from iron_mi.backend import torch_device
from iron_mi.fields.config import FieldConfig
from iron_mi.fitting import job, session
from iron_mi.training import duration, trainer
from iron_mi.training.presets import MLP, PAPER, PRESETS
from iron_mi.training.shortfall import want_of_steps

SCALE = 30
SMALL = replace(
    MLP,
    fields=replace(MLP.fields, mlp_width=32),
    volume=replace(
        MLP.volume, steps=600, probes=32, samples=6, shape_rate=(3e-3, 2e-3), material_rate=(1e-4, 4e-3),
        grid_lifetime=48,
    ),
    surface=replace(
        MLP.surface, steps=250, tile_pixels=16, probes=64, shape_rate=(8e-4, 1e-4), material_rate=(4e-3, 2e-3),
        proxy_resolution=48, proxy_lifetime=24,
    ),
    mesh_resolution=64,
    faces=3000,
    texture_size=128,
)  # fmt: skip


@pytest.fixture
def fit(variant, bagel, tmp_path, monkeypatch, small_report):
    small_report(monkeypatch)

    def run(settings, preset="mlp", capture=bagel / "train", **options):
        monkeypatch.setitem(PRESETS, preset, settings)
        return iron_mi.fit(capture, tmp_path / "run", preset=preset, **{"progress": False} | options)

    return run


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_small_mlps_open_the_bagels_hole_and_converge(fit, bagel, tmp_path, coarse):
    scores = iron_mi.evaluate(fit(SMALL), bagel)
    assert (scores["euler"], scores["bodies"], scores["watertight"]) == (0, 1, True)
    assert scores["chamfer"] < 0.006 * SCALE
    assert scores["flash_psnr"] > 35
    assert json.loads((tmp_path / "run/metrics.json").read_text())["verdict"] == "good"


def test_the_hole_also_opens_under_masks(fit, bagel, tmp_path, monkeypatch):
    capture, step = shutil.copytree(bagel / "train", tmp_path / "masked"), trainer.VolumeStage.round
    (capture / "masks").mkdir()
    for path in (capture / "image").iterdir():
        picture = iio.imread(path)
        mask = picture.max(-1) > 25
        iio.imwrite(capture / "masks" / path.name, mask.astype(np.uint8) * 255)
        iio.imwrite(path, np.where(mask[..., None], picture, np.uint8(200)))

    def checked(stage, number, progress):
        if number < 150:
            return step(stage, number, progress)
        points = torch.tensor([[0, 0, 0], [0.5, 0, 0]], device=torch_device())
        hole, ring = stage.problem.model.sdf.distance(points.T)
        assert ring < 0 < hole
        return interrupt()

    monkeypatch.setattr(trainer.VolumeStage, "round", checked)
    with pytest.raises(KeyboardInterrupt):
        fit(SMALL, capture=capture)


def test_drjit_leaves_the_cores_to_torch_only_while_mlps_train(fit, monkeypatch):
    before, counts = dr.thread_count(), []
    monkeypatch.setattr(trainer.Trainer, "run", lambda *_: counts.append(dr.thread_count()) or interrupt())
    for settings in SMALL, replace(SMALL, fields=FieldConfig(sdf_levels=(8, 16), material_levels=(16,))):
        with pytest.raises(KeyboardInterrupt):
            fit(settings)
    assert [*counts, dr.thread_count()] == [1, before, before]
    assert before > 1


def test_mlp_differs_from_paper_only_in_sizes_and_rates():
    def changed(part):
        ours, theirs = (asdict(getattr(settings, part)) for settings in (MLP, PAPER))
        return {name for name in ours if ours[name] != theirs[name]}

    both = {"steps", "probes", "shape_rate", "material_rate"}
    assert changed("fields") == {"mlp_width", "mlp_depth"}
    assert changed("volume") == both | {"rays", "samples", "grid_lifetime"}
    assert changed("surface") == both | {"tiles", "tile_pixels", "walk_steps", "proxy_resolution", "proxy_lifetime"}
    assert not changed("descent") | changed("pace")
    assert not (MLP.silhouettes or MLP.calibrate or MLP.reject_outliers)


@pytest.mark.parametrize(("settings", "steps"), [(SMALL, 40), (PAPER, 2)], ids=["mlp", "paper"])
def test_the_sphere_outlasts_the_first_steps(fit, monkeypatch, settings, steps):
    """Too bright a radiance field would empty the small one, and steps without a warm-up the large one."""
    step, volumes = trainer.VolumeStage.round, []
    points = torch.rand(3, 2000, generator=torch.Generator().manual_seed(0)).to(torch_device()) * 1.6 - 0.8

    def measured(stage, number, progress):
        volumes.append((stage.problem.model.sdf.distance(points) < 0).sum().item())
        return step(stage, number, progress) if number < steps else interrupt()

    monkeypatch.setattr(trainer.VolumeStage, "round", measured)
    monkeypatch.setattr("iron_mi.plugins.neural_sdf.GRID_RESOLUTION", 32)
    monkeypatch.setattr(session, "preview", lambda _: pytest.fail("a preview would cost more than all these steps"))
    volume = replace(settings.volume, samples=6, probes=32)
    with pytest.raises(KeyboardInterrupt):
        fit(replace(settings, volume=volume, surface=replace(settings.surface, proxy_resolution=16)))
    assert min(volumes) > 0.25 * volumes[0] > 0
    assert volumes[1] > 0.8 * volumes[0]


def test_paper_on_a_cpu_says_how_long_it_would_take_before_any_work(fit, monkeypatch, capsys):
    monkeypatch.setattr(job.captures, "read_capture", interrupt)
    monkeypatch.setattr(duration, "cpu_seconds", lambda settings: 4e5 if settings is PAPER else 480)
    for preset in "mlp", "paper":
        with pytest.raises(KeyboardInterrupt):
            fit(PRESETS[preset], preset, progress=True)
        said = capsys.readouterr().err
        warns = preset == "paper" and torch_device().type == "cpu"
        assert ("about 5 days on this CPU. --preset mlp" in said and "about 8 minutes" in said) == warns


def test_the_duration_follows_the_clock_and_the_schedule(variant, monkeypatch):
    def seconds(settings, tick):
        monkeypatch.setattr(duration, "time", SimpleNamespace(perf_counter=itertools.count(0, tick).__next__))
        return duration.cpu_seconds(settings)

    longer = replace(SMALL, volume=replace(SMALL.volume, steps=1800), surface=replace(SMALL.surface, steps=750))
    assert seconds(longer, 2) == pytest.approx(6 * seconds(SMALL, 1))
    assert seconds(SMALL, 1) > 0


@pytest.mark.parametrize(
    ("fault", "outcome"),
    [
        (lambda model: model.sdf.mlp.head.bias[0].fill_(5), "surface vanished"),
        (lambda model: model.lighting.log_power.fill_(torch.nan), "finite"),
        (lambda model: model.lighting.log_power.fill_(-5), "fit failed"),
    ],
    ids=["vanished", "not finite", "failed"],
)
def test_a_fit_that_ends_badly_for_want_of_steps_says_so(fit, monkeypatch, fault, outcome):
    def spoil(stage, *_):
        with torch.no_grad():
            fault(stage.problem.model)
        return 0.1

    monkeypatch.setattr(trainer.VolumeStage, "round", spoil)
    monkeypatch.setattr(session.Session, "_training_seconds", lambda *_: 0.0)
    with pytest.raises(iron_mi.FitError, match=rf"{outcome}.* too few steps.*Raise --minutes") as error:
        fit(SMALL, minutes=1)
    assert "cameras" not in str(error.value)


def test_only_a_fit_that_is_far_behind_its_schedule_wants_steps():
    assert "left it 40 in place of 100,000" in want_of_steps(PAPER, [40, 0], (1, 0))
    assert "--preset mlp" in want_of_steps(PAPER, [40, 20])
    assert "--preset mlp" not in want_of_steps(MLP, [40, 20]) + want_of_steps(PRESETS["default"], [40, 20])
    assert want_of_steps(PAPER, [40, 0], (0.0004, 0)) is None  # it broke down early, with time to spare
    assert want_of_steps(PRESETS["default"], [640, 700]) is None  # it ended on a plateau
