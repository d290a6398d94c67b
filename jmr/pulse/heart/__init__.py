"""The phase of the heart at each slice's time, and what follows from it in a voxel."""
