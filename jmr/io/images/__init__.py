"""Images and tracks, and the grid that they lie on."""
