"""Linear maps on grids, and their adjoints."""
