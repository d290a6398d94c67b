"""Raw k-space in ISMRMRD's and BART's formats, and the basis of a subspace."""
