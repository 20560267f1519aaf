"""Where rendering crosses from Dr.Jit into torch and back.

Values cross as the rows of one C×N tensor, with N kept out of the kernels so that a new batch size
compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor


def new_anchor() -> mi.Float:
    """A stand-in for torch weights in Dr.Jit's graph, without which `dr.wrap` gives them no gradient."""
    anchor = dr.opaque(mi.Float, 0.0)
    dr.enable_grad(anchor)
    return anchor


def to_torch(rows: Iterable[Any]) -> Tensor:
    rows = [dr.detach(row) for row in rows]
    dr.eval(rows)
    return torch.stack(torch.broadcast_tensors(*(row.torch() for row in rows)))


def from_torch(tensor: Tensor) -> list[mi.Float]:
    return _rows(mi.Float(tensor.detach().flatten()), len(tensor))


def _rows(flat: mi.Float, count: int) -> list[mi.Float]:
    width = dr.width(flat) // count
    lane, stride = dr.arange(mi.UInt32, width), dr.opaque(mi.UInt32, width)
    return [dr.gather(mi.Float, flat, lane + row * stride, mode=dr.ReduceMode.Permute) for row in range(count)]


def cross(function: Callable[..., Tensor], rows: Sequence[mi.Float], anchor: mi.Float | None = None) -> Any:
    """`function` of the stacked rows (or of nothing) as a Dr.Jit tensor, differentiable in both graphs."""
    if not dr.grad_enabled(anchor, *rows):
        with torch.no_grad():
            return mi.TensorXf(function(*([to_torch(rows)] if rows else [])).contiguous())
    attached = {index: row for index, row in enumerate(rows) if dr.grad_enabled(row)}
    dr.eval(rows)
    fixed = [None if index in attached else dr.detach(row).torch() for index, row in enumerate(rows)]

    @dr.wrap(source="drjit", target="torch")
    def wrapped(live: dict[int, Tensor], _anchor: Tensor | None) -> Tensor:
        inputs = [live.get(index, row) for index, row in enumerate(fixed)]
        with torch.enable_grad():
            result = function(*([torch.stack(inputs)] if inputs else [])).contiguous()  # type: ignore[arg-type]
        # Frozen weights, or none, leave no graph, and `dr.wrap` would fail on the way back.
        return result if result.requires_grad else result.detach().requires_grad_()

    return wrapped(attached, anchor)


def cross_rows(
    function: Callable[..., Tensor], rows: Sequence[mi.Float], anchor: mi.Float | None = None
) -> list[mi.Float]:
    result = cross(function, rows, anchor)
    return _rows(result.array, result.shape[0])
