"""The direct solves of `--preset fine`, started from a model that is true but for what each has to find."""

from copy import deepcopy
from dataclasses import replace

import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import iron_mi
from iron_mi.backend import torch_device
from iron_mi.capture import View, load_photographs, write_iron_layout
from iron_mi.capture.geometry import spread_directions
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import extract_surface, sample_field
from iron_mi.fields.materials import facet_brightness
from iron_mi.fields.model import Model
from iron_mi.pictures import to_srgb
from iron_mi.plugins.handles import shape_dict
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training.detail.fit import add_detail
from iron_mi.training.edits.integration import Integration
from iron_mi.training.init.shape import fit_to_lattice
from iron_mi.training.presets import PRESETS
from iron_mi.training.refinement import continued
from iron_mi.training.trainer import Trainer

FIELDS = FieldConfig(sdf_levels=(32, 64), material_levels=(16, 48, 96))
SIDE, VIEWS, DISTANCE = 96, 40, 3


def ball(points):
    return points.norm(dim=0) - 0.6


def model_of(distance, colour=0.3, alpha=0.3):
    model = Model(FIELDS).to(torch_device()).requires_grad_(False)
    fit_to_lattice(model.sdf, sample_field(distance, model.device, 64))
    points = surface_of(model)
    model.materials.set_colours(points, torch.full_like(points, colour))
    model.materials.set_brdf(points, *(torch.full_like(points[0], value) for value in (alpha, 0, 0.5)))
    model.lighting.log_power.fill_(np.log(15))
    return model


def surface_of(model):
    return torch.tensor(extract_surface(model, 96)[0].T, dtype=torch.float32, device=model.device).contiguous()


@pytest.fixture
def trainer_for(variant, tmp_path):
    """One that goes on from `start`, on photographs of `truth` from all sides."""

    def make(truth, start, noise=0.0):
        scene = mi.load_dict({"type": "scene", "object": shape_dict(truth, resolution=96, material_resolution=4)})
        flash, rng, views = mi.load_dict({"type": "flash", "max_depth": 4}), np.random.default_rng(0), []
        (tmp_path / "image").mkdir()
        for number, ahead in enumerate(spread_directions(VIEWS)):
            pose, K = np.eye(4), np.array([[1.7 * SIDE, 0, SIDE / 2], [0, 1.7 * SIDE, SIDE / 2], [0, 0, 1]])
            pose[:3, :3], pose[:3, 3] = Rotation.align_vectors(ahead, [0, 0, 1])[0].as_matrix(), -DISTANCE * ahead
            views.append(View(f"{number}.png", iron_mi.Camera(SIDE, SIDE, K, pose)))
            sensor = mi.load_dict(iron_mi.sensor_dict(views[-1].camera))
            picture = np.array(mi.render(scene, sensor=sensor, integrator=flash, spp=4, seed=number))[..., :3]
            picture *= rng.normal(1, noise, (SIDE, SIDE, 1))
            iio.imwrite(tmp_path / "image" / views[-1].name, (255 * to_srgb(picture)).round().astype(np.uint8))
        write_iron_layout(tmp_path, views)
        capture, ones = iron_mi.read_capture(tmp_path), torch.ones(VIEWS, 3, device=truth.device)
        photographs, fine = load_photographs(capture), PRESETS["fine"]
        settings = replace(fine, fields=FIELDS, surface=replace(fine.surface, proxy_resolution=96))
        torch.manual_seed(0)
        fitted = start, photographs.cameras, ones, ones[:, 0] > 0, ones[:, 0] > 0, 1.0
        trainer = Trainer(continued(*fitted, capture, photographs, Silhouettes(), range(VIEWS), settings), settings)
        trainer.scene.open_levels()
        trainer.scene.update_proxy()
        return trainer

    return make


def with_detail(trainer):
    add_detail(trainer.scene, 0.5, lambda _: None)
    return trainer.problem.model


def test_light_that_bounces_in_a_white_bowl_does_not_move_its_floor(trainer_for):
    def bowl(points):
        return torch.maximum((points.norm(dim=0) - 0.55).abs() - 0.07, points[1] - 0.1)

    truth = model_of(bowl, colour=0.6)
    trainer, points = trainer_for(truth, truth), surface_of(truth)
    Integration(trainer.noise).apply(trainer.scene, trainer.optimiser)
    moved = trainer.problem.model.sdf.distance(points[:, (points.norm(dim=0) < 0.5) & (points[1] < -0.2)])
    assert moved.abs().mean() < 0.004  # a fifth of a pixel


def test_a_texture_in_the_finest_level_keeps_its_brightness(trainer_for):
    truth = model_of(ball, colour=0.1)
    points, grid = surface_of(truth), truth.materials.grid
    stripes = grid.summed(points)[:3] + 1.5 * (45 * points[1]).sin()  # eight pixels apart
    grid.approach(points, stripes, slice(0, 3), 96, 96)
    found = with_detail(trainer_for(truth, truth)).off_specular(points)
    # Oblique views blur the stripes. Without that level the ball has 0.6 of this brightness.
    assert found.mean().item() == pytest.approx(truth.off_specular(points).mean().item(), rel=0.15)


def test_relief_is_found_where_it_is_and_noise_makes_none_elsewhere(trainer_for):
    start = model_of(ball)
    truth, points = deepcopy(start), surface_of(start)
    ribs = 0.25 * (50 * points[1]).sin() * (points[0] > 0)
    truth.materials.grid.approach(points, ribs[None], slice(6, 7), 96, 96)
    found, wanted = (
        torch.linalg.cross(model.materials_at(points).normal_map, points / 0.6, dim=0)
        for model in (with_detail(trainer_for(truth, start, noise=0.05)), truth)
    )
    error, ribbed = (found - wanted).norm(dim=0), points[0] > 0.2
    assert error[ribbed].mean() < 0.6 * wanted.norm(dim=0)[ribbed].mean()
    assert error[points[0] < -0.2].mean() < np.radians(1.5)  # under the ribs' prior it would be 1.8°


def test_of_two_dark_rings_only_the_chrome_one_turns_to_metal(trainer_for):
    def rings(points):
        return torch.hypot(points[::2].norm(dim=0) - 0.5, points[1].abs() - 0.3) - 0.08

    colour = 0.8 * facet_brightness(torch.tensor(0.06)).item()
    start = model_of(rings, colour, alpha=0.15)
    truth, points = deepcopy(start), surface_of(start)
    upper, ones = points[1] > 0, torch.ones_like(points[0])
    truth.materials.set_brdf(points, 0.15 - 0.09 * upper, upper * ones, ones / 2)
    found = with_detail(trainer_for(truth, start)).materials_at(points)
    assert found.metallic[0, upper].mean() > 0.9 and found.metallic[0, ~upper].max() < 0.1
    assert found.alpha[0, upper].median().item() == pytest.approx(0.06, rel=0.2)
