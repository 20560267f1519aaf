"""The Gauss-Newton model of the surface's error."""

import torch

from iron_mi.training.detail.evidence import _marginalised


def test_marginalising_is_the_schur_complement(variant):
    torch.manual_seed(0)
    rows = torch.randn(20, 6, dtype=torch.float64)
    # By Woodbury's identity, the nuisance adds its own covariance to the noise.
    expected = rows.T @ (torch.eye(20) + 0.25 * rows[:, 1].outer(rows[:, 1])).inverse() @ rows
    torch.testing.assert_close(_marginalised((rows.T @ rows)[None], 1, 0.5)[0], expected)


def test_rounding_errors_do_not_grow_under_weak_priors(variant):
    matrix = torch.full((1, 6, 6), 5.0, dtype=torch.float64) - 6 * torch.eye(6)
    for index in range(5):
        matrix = _marginalised(matrix, index, 10.0)
    assert matrix[0, :3].abs().max() <= 5
