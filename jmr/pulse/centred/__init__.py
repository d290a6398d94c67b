"""Slow waves, from the delays between neighbouring voxels."""
