"""A plane sweep: for blocks of one photograph, the depth at which its neighbours show the same texture."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.spline_kernels import shared
from iron_mi.integrators.tiles import take
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.stereo.textures import UNIT, Texture

BLOCK, DEPTHS = 4, 112
"""The side in pixels of what gets one depth, and how many are tried: enough to cross the inside of a shoe."""
WINDOW = 0.12, 0.24, 0.28, 0.24, 0.12
"""The weights of the blocks whose scores are aggregated, along a row and then along a column."""
SLANTS = -2, 0, 2
"""Of the window, in depths from one block to the next. The best one counts."""
MIN_SCORE, MIN_LEAD, PEAK_WIDTH = 0.12, 0.025, 5
"""The correlation that a match needs, and its lead over that at any depth beyond the peak."""


class Blocks(NamedTuple):
    """N of them, in a texture."""

    place: Tensor
    """2×N: the column and the row."""
    first: Tensor
    """The nearest depth to try, in steps."""


class Neighbour(NamedTuple):
    texture: Texture
    transfer: Tensor
    """3×4: from (x·z, y·z, z, 1), for a position in the first texture at a depth in steps, to this one."""


def _integers(tensor: Tensor) -> mi.Int32:
    return mi.Int32(shared(tensor.int().contiguous()))


def _correlation(own: mi.Int32, own_columns: int, starts: list[mi.Int32], neighbour: Neighbour) -> mi.Float:
    """A lane for each block and depth. `starts` holds each block's left, top and first depth in the texture `own`."""
    other, sizes = _integers(neighbour.texture.packed()), (own_columns, *neighbour.texture.values.shape)
    own_width, height, width = (dr.opaque(mi.Int32, size) for size in sizes)
    transfer = shared(neighbour.transfer.contiguous())
    across, down, ahead, shift = (
        mi.Vector3f(*(dr.gather(type(transfer), transfer, 4 * row + column) for row in range(3))) for column in range(4)
    )
    lane = dr.arange(mi.UInt32, dr.width(starts[0]) * DEPTHS)
    x, y, first = (take(part, lane // DEPTHS) for part in starts)
    depth = mi.Float(first + mi.Int32(lane % DEPTHS))
    image = (across * (mi.Float(x) + 0.5) + down * (mi.Float(y) + 0.5) + ahead) * depth + shift
    start = image.xy / image.z
    right, below = ((axis.xy - start * axis.z) * (depth / image.z) for axis in (across, down))
    total = mi.Float(0)
    for j, i in product(range(BLOCK), repeat=2):
        position = start + i * right + j * below - 0.5
        cell = dr.clip(mi.Point2i(position), 0, mi.Point2i(width, height) - 1)
        word, (u, v) = take(other, mi.UInt32(cell.y * width + cell.x)), position - mi.Point2f(cell)
        a, b, c, d = (mi.Float(word << bits >> 24) for bits in (24, 16, 8, 0))
        wanted = take(own, mi.UInt32((y + j) * own_width + x + i))
        total = dr.fma(dr.lerp(dr.lerp(a, b, u), dr.lerp(c, d, u), v), mi.Float(wanted), total)
    last = start + (BLOCK - 1) * (right + below)
    inside = dr.all((dr.minimum(start, last) > 2) & (dr.maximum(start, last) < mi.Point2f(width, height) - 2))
    return dr.select(inside & (image.z > 0), total / (BLOCK * UNIT) ** 2, 0)


def _pool(scores: mi.Float, blocks: Blocks, axis: int) -> mi.Float:
    dr.eval(scores)
    reach, count = len(WINDOW) // 2, len(blocks.first)
    numbers = blocks.first.new_full((blocks.place.amax(1) + 2 * reach + 1).tolist(), -1)
    numbers[tuple(blocks.place + reach)] = torch.arange(count, device=numbers.device)
    lane, totals = dr.arange(mi.UInt32, count * DEPTHS), [mi.Float(0)] * len(SLANTS)
    for offset, weight in enumerate(WINDOW, -reach):
        place = blocks.place + reach
        place[axis] += offset
        others = numbers[tuple(place)]
        other, apart = (take(_integers(part), lane // DEPTHS) for part in (others, blocks.first - blocks.first[others]))
        for index, slant in enumerate(SLANTS):
            depth = mi.Int32(lane % DEPTHS) + apart + slant * offset
            known = (other >= 0) & (depth >= 0) & (depth < DEPTHS)
            totals[index] = dr.fma(weight, take(scores, mi.UInt32(other * DEPTHS + depth), known), totals[index])
    return dr.max(totals)


def sweep(texture: Texture, blocks: Blocks, neighbours: Sequence[Neighbour]) -> tuple[Tensor, Tensor]:
    """Each block's best depth, in steps, and whether it stands out."""
    pooled, own = mi.Float(0), _integers(texture.values)
    starts = [_integers(part) for part in (*blocks.place * BLOCK, blocks.first)]
    for neighbour in neighbours:
        pooled += _correlation(own, texture.values.shape[1], starts, neighbour) / len(neighbours)
        dr.eval(pooled)
    scores = to_torch([_pool(_pool(pooled, blocks, 0), blocks, 1)]).view(-1, DEPTHS)
    best, place = scores[:, 1:-1].max(1)
    before, after = (scores.gather(1, place[:, None] + side)[:, 0] for side in (0, 2))
    peak = place[:, None] + 1 + torch.arange(-PEAK_WIDTH, PEAK_WIDTH + 1, device=place.device)
    rival = scores.scatter_(1, peak.clamp(0, DEPTHS - 1), -1).amax(1)
    clear = (best > MIN_SCORE) & (best > rival + MIN_LEAD) & (best >= torch.maximum(before, after))
    return blocks.first + place + 1 + 0.5 * (after - before) / (2 * best - before - after).clamp(min=1e-6), clear
