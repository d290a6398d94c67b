"""The conventional maps, in which each voxel is fed by an artery."""
