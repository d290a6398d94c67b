"""The default: denoise each voxel by its neighbours, and average all spectra that explain it."""
