"""COLMAP's camera models, and pycolmap, kept in a process of its own."""
