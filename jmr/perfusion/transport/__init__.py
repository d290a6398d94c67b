"""Velocity and diffusivity, by which tracer passes from voxel to voxel."""
