"""The folder of a fit: its record, checkpoint, preview and thumbnails."""
