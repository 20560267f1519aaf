"""An object that was moved between photographs: find its placings, and join them by the object alone."""
