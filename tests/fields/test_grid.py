from itertools import product

import pytest
import torch

from iron_mi.backend import torch_device
from iron_mi.fields.grid import GridEncoding


def plain(grid, table, points):
    """The encoding as its definition has it, F×L×N."""
    levels = []
    for resolution, first, step_y, step_z, mask in grid.layout.tolist():
        position = (points + 1) * resolution / 2
        cell = position.detach().floor().long()
        t = position - cell
        basis = [1 - t, t] if grid.degree == 1 else [(1 - t) ** 2 / 2, 0.5 + t - t**2, t**2 / 2]
        total = 0
        for i, j, k in product(range(grid.degree + 1), repeat=3):
            row = first + ((cell[0] + i + (cell[1] + j) * step_y + (cell[2] + k) * step_z) & mask)
            total = total + table[row].T * basis[i][0] * basis[j][1] * basis[k][2]
        levels.append(total)
    return torch.stack(levels, 1)


def random_grid(features, degree):
    torch.manual_seed(0)
    grid = GridEncoding((3, 20, 70, 150), features, degree, [1 << 19] * 4).to(torch_device())  # the last is hashed
    grid.table.data.normal_()
    points = (torch.rand(3, 300) * 1.98 - 0.99).to(torch_device()).requires_grad_()
    return grid, points


def assert_agree(fast, slow, inputs):
    seed = torch.randn_like(fast)
    pairs = [(fast, slow), *zip(*(torch.autograd.grad(x, inputs, seed) for x in (fast, slow)), strict=True)]
    for found, wanted in pairs:
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4 * wanted.abs().max().item())


@pytest.mark.parametrize(("features", "degree"), [(4, 1), (1, 1), (1, 2)])
def test_features_agree_with_plain_torch_forward_and_backward(variant, features, degree):
    grid, points = random_grid(features, degree)
    assert_agree(grid(points), plain(grid, grid.table, points), [grid.table, points])


def test_the_sum_of_the_levels_agrees_with_plain_torch(variant):
    grid, points = random_grid(4, 1)
    torch.testing.assert_close(
        grid.total(points)[0], plain(grid, grid.table, points).sum(1).detach(), atol=1e-3, rtol=0
    )


def test_jacobian_agrees_with_plain_torch_forward_and_backward(variant):
    grid, points = random_grid(1, 2)
    values = plain(grid, grid.table, points)[0]
    slopes = torch.stack([torch.autograd.grad(level.sum(), points, create_graph=True)[0] for level in values], 1)
    wanted = torch.cat([values[None], slopes])[:, None]
    assert_agree(grid.follow(grid.jet(points), points), wanted, [grid.table, points])


def test_accumulating_in_place_adds_the_same_gradient(variant):
    grid, points = random_grid(4, 1)
    (wanted,) = torch.autograd.grad(grid(points).sum(), grid.table)
    gradient, touched = grid.sparse_gradient()
    gradient.fill_(1)
    grid(points).sum().backward()
    torch.testing.assert_close(grid.table.grad, wanted + 1)
    assert torch.equal(touched[: wanted.numel() // 8], wanted.view(-1, 8).any(1))


def test_points_outside_or_not_finite_stay_inside_the_table(variant):
    grid, _ = random_grid(1, 2)
    points = torch.tensor([[9.0, -9, torch.nan, torch.inf]] * 3, device=torch_device())
    assert grid(points).isfinite().all()
