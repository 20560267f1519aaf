import numpy as np
import pytest
import torch

from iron_mi.backend import torch_device
from iron_mi.capture.model import Photographs, View
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import sample_field
from iron_mi.fields.model import Model
from iron_mi.rendering import turntable
from iron_mi.silhouettes.dark_room import DarkRoom
from iron_mi.silhouettes.find import MIN_LIT
from iron_mi.silhouettes.hull import Hull, distance_map, projection_of
from iron_mi.silhouettes.voxels import Body
from iron_mi.training.edits.csg import make_empty
from iron_mi.training.edits.hull_restoration import Evidence, fill_untextured, keep_concavities
from iron_mi.training.edits.redistance import redistance
from iron_mi.training.edits.stereo_carving import seen_through
from iron_mi.training.init.shape import fit_to_lattice, thin_cores
from iron_mi.training.scene.rig import Rig
from iron_mi.training.stereo.sightlines import Sightlines

SIDE = 160
RADII = np.hypot(*np.indices((SIDE, SIDE)) - SIDE / 2 + 0.5)


def silhouettes(picture):
    pixels = np.dstack([picture] * 3 + [np.ones_like(picture)]).reshape(-1, 4).astype(np.float16)
    cameras = tuple(turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), 1, SIDE))
    return DarkRoom(Photographs(cameras, pixels, np.zeros(1, int), np.ones(1), np.zeros(1, bool)), [0], 0.3)


def test_a_part_as_faint_as_the_noise_shows_against_a_faint_uneven_room():
    room = 0.004 + 0.002 * np.linspace(-1, 1, SIDE) + np.random.default_rng(0).normal(0, 5e-4, RADII.shape)
    found = silhouettes(room + 0.3 * (RADII < 20) + 0.001 * (RADII < 45))
    assert found.noise == pytest.approx(5e-4, rel=0.25)
    assert found.silhouette(0).coverage[(RADII < 17) | ((RADII > 24) & (RADII < 41))].mean() > 0.97
    assert found.silhouette(0).coverage[RADII > 48].mean() < 1e-3


def test_a_bright_room_gives_no_silhouette():
    assert silhouettes(0.1 + 0.2 * (RADII < 20)).silhouette(0) is None


def ball(radius, centre=(0, 0, 0)):
    return lambda points: (points - points.new_tensor(centre)[:, None]).norm(dim=0) - radius


@pytest.mark.parametrize(
    "evidence",
    [
        ([1, 0, 0.1, 0], [0, 0, 0, 0], [0, 0, 0, 0]),
        ([1, 0.5, 1, 0], [0, 0, 0, 0], [1, 1, 1, 1]),  # half of a metal may match what it mirrors
        ([0, 0, 0, 0], [1, 0, 0.3, 0], [0, 0, 0, 0]),
        ([0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 0.5, 0]),  # a metal's shading is what it mirrors
    ],
)
def test_a_concavity_with_evidence_is_kept_and_one_without_is_filled_as_a_shallow_dent_is(variant, evidence):
    def explored(points):
        pits = torch.minimum(ball(0.2, (0, 0, 0.5))(points), ball(0.2, (0, 0, -0.5))(points))
        return torch.minimum(torch.maximum(ball(0.492)(points), -pits), ball(0.04, (0.14, 0, 0.52))(points))

    hull, floors = sample_field(ball(0.5), torch_device(), 128), np.array([[0, 0, 0.3], [0, 0, -0.3]]).repeat(2, 0)
    kept = keep_concavities(
        hull, sample_field(explored, torch_device(), 128), floors, Evidence(*np.array(evidence)), 0.03
    ).values
    assert kept[64, 64, 64 + 23] > 0 > kept[64, 64, 64 - 23]
    assert kept[64, 32, 64] == hull.values[64, 32, 64]
    assert (kept >= hull.values).all()  # nor is the lip on the first pit's rim


def test_a_dent_in_a_black_part_is_filled_though_it_joins_a_true_concavity(variant):
    def explored(points):
        dented = ball(0.5)(points) + 0.05 * (points[2] > 0)
        return torch.maximum(dented, -ball(0.2, (0, 0, 0.5))(points))

    hull, floors = sample_field(ball(0.5), torch_device(), 128), np.array([[0, 0, 0.3], [0.42, 0, 0.15]])
    evidence = Evidence(*np.array([[0, 0], [1, 0], [0, 0]]))
    kept = keep_concavities(hull, sample_field(explored, torch_device(), 128), floors, evidence, 0.03).values
    assert kept[64, 64, 64 + 23] > 0 > kept[64 + 29, 64, 64 + 9]


def test_matches_on_a_thin_black_wall_keep_the_whole_inside_open(variant):
    def cup(points):
        return torch.maximum(torch.maximum(ball(0.5)(points), -ball(0.47)(points)), points[2] - 0.3)

    hull, explored = (sample_field(shape, torch_device(), 128) for shape in (ball(0.5), cup))
    kept = keep_concavities(hull, explored, np.array([[0.46, 0, 0]]), Evidence(*np.array([[1], [0], [0]])), 0.03)
    assert kept.values[64, 64, 64] > 0


@pytest.mark.parametrize(("reach", "shaded", "is_kept"), [(0.02, 0, True), (0.05, 0, False), (0.05, 1, True)])
def test_texture_keeps_no_dent_that_the_sweep_can_reach_from_the_hull(variant, reach, shaded, is_kept):
    def dented(points):
        return torch.maximum(ball(0.5)(points), -ball(0.2, (0, 0, 0.655))(points))

    hull, explored = (sample_field(shape, torch_device(), 128) for shape in (ball(0.5), dented))
    kept = keep_concavities(hull, explored, np.array([[0, 0, 0.455]]), Evidence(*np.array([[1], [shaded], [0]])), reach)
    assert (kept.values[64, 64, 64 + 31] > 0) == is_kept


def test_without_a_flash_only_a_deep_concavity_that_lacks_texture_is_filled(variant):
    def explored(points):
        pits = torch.minimum(ball(0.2, (0, 0, 0.5))(points), ball(0.2, (0, 0, -0.5))(points))
        return torch.maximum(ball(0.5)(points), -torch.minimum(pits, ball(0.4, (0.875, 0, 0))(points)))

    hull, floors = sample_field(ball(0.5), torch_device(), 128), np.array([[0, 0, 0.3], [0, 0, -0.3], [0.475, 0, 0]])
    evidence = Evidence(np.array([0.3, 0.05, 0]), np.ones(3), np.zeros(3))
    kept = fill_untextured(hull, sample_field(explored, torch_device(), 128), floors, evidence, 0.03).values
    assert kept[64, 64, 64 + 23] > 0 > kept[64, 64, 64 - 23] and kept[64 + 31, 64, 64] > 0


@pytest.mark.parametrize(("restore", "inner"), [(keep_concavities, 0.505), (fill_untextured, 0.535)])
def test_a_thin_wall_that_has_drifted_out_of_the_hull_is_put_back_and_its_opening_stays(variant, restore, inner):
    def cup(points):
        return torch.maximum(torch.maximum(ball(inner + 0.035)(points), -ball(inner)(points)), points[2] - 0.3)

    hull, explored = (sample_field(shape, torch_device(), 128) for shape in (ball(0.5), cup))
    evidence = Evidence(*np.array([[1], [1], [0]]))
    kept = restore(hull, explored, np.array([[0, 0, -0.45]]), evidence, 0.03).values
    assert kept[64, 64, 64 - 31] < 0 and kept[64 + 31, 64, 64] < 0
    assert (kept[64, 64, 64 - 29 :] > 0).all()


def test_a_shape_that_goes_through_the_floor_leaves_nothing_in_a_hashed_level(variant):
    sdf = Model(FieldConfig(sdf_levels=(8, 32, 128), sdf_rows=1 << 18, material_levels=(4,))).to(torch_device()).sdf
    sdf.floor[:4] = sdf.floor.new_tensor([0, 1, 0, -0.2])
    fit_to_lattice(sdf, sample_field(ball(0.4), torch_device(), 64))
    assert sdf.grid.table[sdf.grid.starts[2] :].abs().max() < 0.1  # in cells; distant nodes share these rows


def test_only_thin_parts_have_cores(variant):
    def ball_with_wire(points):
        return torch.minimum(ball(0.4)(points), torch.maximum(points[:2].norm(dim=0) - 0.008, points[2].abs() - 0.8))

    cores = thin_cores(sample_field(ball_with_wire, torch_device(), 128))
    assert cores[:2].abs().max() < 0.008
    assert cores[2].abs().min() > 0.39 and cores[2].max() > 0.77


@pytest.mark.parametrize(("lines", "opened"), [(3000, True), (1, False)])
def test_many_lines_of_sight_open_a_concavity_and_one_does_not(variant, lines, opened):
    model = Model(FieldConfig(sdf_levels=(8, 64), material_levels=(4,))).to(torch_device())
    torch.manual_seed(0)
    floor = ((torch.rand(3, lines) - 0.5) * torch.tensor([[0.3], [0.3], [0]])).to(model.device)
    entries, reliable = floor + floor.new_tensor([[0], [0], [0.5]]), floor.new_ones(lines, dtype=torch.bool)
    make_empty(model.sdf, seen_through(Sightlines(floor, entries, reliable, ~reliable, floor[:, :0]), 64))
    above, below, beside = model.sdf.distance(floor.new_tensor([[0, 0, 0.3], [0, 0, -0.1], [0.3, 0, 0.2]]).T).tolist()
    assert (above > 0, below < 0, beside < 0) == (opened, True, True)


def test_the_gap_between_two_sheets_of_sightlines_is_empty_only_deep_within_the_hull(variant):
    torch.manual_seed(0)
    ends = torch.stack([0.1 * torch.randn(4000).sign(), 0.8 * torch.rand(4000) - 0.4, torch.full((4000,), -0.3)])
    ends = ends.to(torch_device())
    lines = Sightlines(ends, ends + ends.new_tensor([[0], [0], [0.8]]), ends[0] < 1, ends[0] > 1, ends[:, :0])
    between = [
        seen_through(lines, 64, hull=hull)[33, 33, [35, 49]].tolist()
        for hull in (None, sample_field(ball(0.5), ends.device, 64))
    ]
    assert between == [[False, False], [True, False]]


def test_sightlines_open_the_hull_where_they_enter_it_and_not_where_they_leave(variant):
    torch.manual_seed(0)
    ends = torch.cat([0.2 * torch.rand(2, 4000) - 0.1, torch.full((1, 4000), -0.56)]).to(torch_device())
    lines = Sightlines(ends, ends + ends.new_tensor([[0], [0], [1.1]]), ends[0] < 1, ends[0] < 1, ends[:, :0])
    free = seen_through(lines, 128, hull=sample_field(ball(0.5), ends.device, 64))
    assert free[65, 65, [33, 36, 96]].tolist() == [False, True, True]  # at z = −0.49, −0.45 and 0.49


def test_redistancing_lifts_a_deep_well_and_leaves_the_surface(variant):
    model = Model(FieldConfig(sdf_levels=(32,), material_levels=(4,))).to(torch_device())
    nodes = (torch.cartesian_prod(*[torch.arange(34.0)] * 3).T - 0.5) / 16 - 1
    model.sdf.grid.table.data[: 34**3, 0] = -10.0 * (nodes.norm(dim=0) < 0.25)
    redistance(model.sdf)
    inside, surface = model.sdf.distance(torch.tensor([[0.1, 0, 0], [0.5, 0, 0]], device=model.device).T).tolist()
    # The well was 0.63 deep. Depths count to the next node outside, and a spline blurs the well's rim.
    assert (inside, surface) == (pytest.approx(-0.4, abs=0.15), pytest.approx(0, abs=2e-3))


def test_redistancing_fills_a_void_under_the_surface(variant):
    model = Model(FieldConfig(sdf_levels=(32,), material_levels=(4,))).to(torch_device())
    places = torch.tensor([[0.25, 0, 0], [0.5, 0, 0]], device=model.device).T
    nodes = torch.ones([34] * 3, device=model.device).nonzero().T
    void = nodes[:, ((nodes - 0.5) / 16 - 1 - places[:, :1]).norm(dim=0) < 0.11]
    model.sdf.grid.table.data[model.sdf.grid.rows(0, void), 0] = 5.0
    assert model.sdf.distance(places)[0] > 0
    redistance(model.sdf)
    inside, surface = model.sdf.distance(places).tolist()
    assert (inside, surface) == (pytest.approx(-0.25, abs=1 / 16), pytest.approx(0, abs=2e-3))


def test_an_edge_on_view_of_a_slab_is_no_outlier_but_a_mask_that_lacks_its_top_is(variant):
    cameras = turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), 16, 96)
    axis = np.linspace(-1, 1, 60)
    slab = Body(np.stack(np.meshgrid(0.6 * axis, 0.5 * axis, 0.05 * axis[::10]), -1).reshape(-1, 3), 0.02)
    masks = [slab.footprint(camera).astype(np.float32) for camera in cameras]
    masks[1][:48] = 0
    rig = Rig(cameras, [View("", camera) for camera in cameras], np.zeros(3), 1.0).to(torch_device())
    hull = Hull([distance_map(mask, 64) for mask in masks], rig.projections())
    assert hull.agreeing == [0, *range(2, 16)]


def test_silhouettes_that_lack_another_part_in_each_view_make_no_solid():
    cameras = turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), 16, 96)
    cube = np.stack(np.meshgrid(*[np.linspace(-0.4, 0.4, 40)] * 3), -1).reshape(-1, 3)
    whole = [Body(cube, 0.02).footprint(camera) for camera in cameras]
    patchy = [mask & ((np.arange(96)[:, None] // 12 + view) % 4 > 0) for view, mask in enumerate(whole)]
    rig = Rig(cameras, [View("", camera) for camera in cameras], np.ones(3), 2.0)
    assert torch.allclose(projection_of(cameras[3], np.ones(3), 2.0), rig.projections()[3], atol=1e-5)
    projections = torch.stack([projection_of(camera, np.zeros(3), 1.0) for camera in cameras])
    hulls = [Hull([distance_map(np.float32(mask), 64) for mask in masks], projections) for masks in (whole, patchy)]
    assert hulls[0].explained(hulls[0].sample(64)) > MIN_LIT > hulls[1].explained(hulls[1].sample(64))


def test_a_reduced_silhouette_keeps_its_place_whatever_the_pictures_size():
    for side in 297, 298, 299:  # reduced threefold
        distances = distance_map(np.float32(np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 120), 64)
        assert torch.allclose(distances, distances.flip(0, 1), atol=1e-4)
