"""Noticing a backward pass that reaches a plugin's `weights` but cannot go on into torch."""

from __future__ import annotations

import logging

import drjit as dr
import mitsuba as mi

from iron_mi.plugins.crossing import new_anchor

_log = logging.getLogger("iron_mi")


class GradientWatch:
    """Dr.Jit drops the edges that it has followed, so only the first backward pass is seen."""

    def __init__(self) -> None:
        self.has_crossed = False
        """Whether a render with gradients has called into torch."""

    def anchor(self) -> mi.Float:
        anchor = dr.custom(_Tripwire, new_anchor(), self)
        dr.enable_grad(anchor)  # even for a scene that is loaded while gradients are suspended
        return anchor


class _Tripwire(dr.CustomOp):
    def eval(self, _anchor: mi.Float, watch: GradientWatch) -> mi.Float:
        self.watch = watch
        return dr.opaque(mi.Float, 0.0)

    def backward(self) -> None:
        if not self.watch.has_crossed:
            _log.warning(
                "This integrator gives torch weights no gradient. Train them with flash or flash_volume, "
                "or leave them out with params.keep()."
            )
