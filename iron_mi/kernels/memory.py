"""Tensors that kernels read and write in place, and functions of them that are traced only once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.backend import without_collection
from iron_mi.fields.spline_kernels import finish, shared

Values = TypeVar("Values", bound=tuple)


def plain(value: Any) -> Any:
    """As a type that has no gradients."""
    return dr.detach(value, preserve_type=False)


def packet(source: Any, index: Any, size: int, active: Any = True, mode: Any = dr.ReduceMode.Auto) -> Any:
    """Row `index` of a flat array whose rows have `size` floats."""
    return dr.gather(mi.ArrayXf, mi.Float(source), index, active, mode=mode, shape=(size, dr.width(index)))


def adding_mode(target: Any) -> Any:
    """A CPU does without atomics. Each thread adds lane by lane, and loses a term only where two meet."""
    return dr.ReduceMode.NoConflicts if dr.backend_v(target) == dr.JitBackend.LLVM else dr.ReduceMode.Direct


class Shared:
    """A tensor as flat Dr.Jit arrays.

    Dr.Jit copies an array before it writes to it if anything else holds it, as a frozen function does. So there
    are two views, which a recording knows to be one by their address.
    """

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.values, self.target = tensor, shared(tensor), shared(tensor)
        self.adding = adding_mode(self.target)

    def __getitem__(self, index: Any) -> Any:
        kind = mi.Float if self.tensor.is_floating_point() else mi.Int32
        return kind(dr.gather(type(self.values), self.values, plain(mi.UInt32(index))))

    def add(self, value: Any, index: mi.UInt32, active: Any = True) -> None:
        dr.scatter_add(self.target, *map(plain, (value, index, active)), mode=self.adding)


class Memory:
    """Everything that a frozen function may touch. It must all be here before the function first runs."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []

    def share(self, tensor: Tensor) -> Shared:
        view = Shared(tensor)
        self.keep(view.values)
        return view

    def keep(self, *arrays: Any) -> None:
        self.arrays.extend(arrays)

    def replayed(self, function: Callable[..., None], *objects: Any, enabled: bool = True) -> Callable[..., None]:
        """`function`, which leaves its results in shared tensors, traced once. `objects` are Mitsuba's that it uses."""
        arrays = list(self.arrays)

        def run(_arrays: Any, _objects: Any, *arguments: Any) -> None:
            function(*arguments)
            dr.eval()

        frozen = dr.freeze(run, auto_opaque=False, limit=4, warn_after=1 << 30, enabled=enabled)

        def call(*arguments: Any) -> None:
            # Dr.Jit aborts if any view of a tensor is freed while it records, and garbage may hold one.
            with without_collection():
                frozen(arrays, objects, *arguments)
            finish()

        return call


class Uniforms(Generic[Values]):
    """A named tuple of numbers that may change without a new trace, like a shader's uniforms."""

    def __init__(self, memory: Memory, kind: type[Values], device: torch.device) -> None:
        self.kind: Any = kind
        self.shared = memory.share(torch.zeros(len(kind.__annotations__), device=device))

    def set(self, values: Values) -> None:
        self.shared.tensor.copy_(torch.tensor(values))

    def get(self) -> Values:
        return self.kind(*(self.shared[index] for index in range(len(self.shared.tensor))))


class Leaf:
    """A small tensor that torch computes from its weights. Kernels sum its gradient until `backward` passes it on."""

    def __init__(self, memory: Memory, compute: Callable[[], Tensor]) -> None:
        self.compute = compute
        with torch.no_grad():
            first = compute()
        self.values, self.gradient = (
            memory.share(first.contiguous().clone()),
            memory.share(first.new_zeros(first.shape)),
        )
        self._computed, self._tracked = first, None

    def refresh(self) -> None:
        self._computed = self.compute()
        self.values.tensor.copy_(self._computed.detach())

    def track(self) -> None:
        self._tracked = mi.Float(self.values.values)
        dr.enable_grad(self._tracked)

    @property
    def array(self) -> mi.Float:
        return mi.Float(self.values.values) if self._tracked is None else self._tracked

    def flush(self) -> None:
        gradient, self._tracked = dr.grad(self._tracked), None
        if gradient.state != dr.VarState.Literal:
            self.gradient.add(gradient, dr.arange(mi.UInt32, dr.width(gradient)))

    def backward(self) -> None:
        if self._computed.requires_grad:
            # Given a gradient, `backward` would import SymPy to compare the shapes.
            (self._computed * self.gradient.tensor.nan_to_num(0, 0, 0)).sum().backward()
        self.gradient.tensor.zero_()
