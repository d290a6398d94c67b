"""SPIJN on echo trains that were denoised by what all the scan's voxels show."""
