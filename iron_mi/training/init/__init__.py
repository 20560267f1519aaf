"""First values for the shape and the materials."""
