"""The ISMRM raw data format, also called MRD, in HDF5 files."""
