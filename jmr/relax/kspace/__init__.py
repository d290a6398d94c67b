"""From the k-space of a fingerprinting scan to images of its subspace coefficients."""
