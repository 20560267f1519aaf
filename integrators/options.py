"""What only a fit chooses of `flash`. Unlike that plugin, this can be imported before a variant is set."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitOptions:
    """`mi.render` uses these defaults."""

    newton_steps: int = 1
    """From the proxy mesh to the true surface, before the one that is differentiated."""
    soft_shadows: bool = False
    """Whether the flash has a size, as a real one does."""
    shadow_gradients: bool = True
    """Whether shadows on the shapes give the flash's offset a gradient."""
    least_bounce_alpha: float = 0.0
    """Path regularisation: the least roughness after the first bounce."""
    decorrelated: bool = False
    """Whether the albedos' gradients under the room's light come from each tile's mean, which suits small tiles."""
    edge_inset: float = 0.0
    """Draws each edge this many samples inside where it lies."""
