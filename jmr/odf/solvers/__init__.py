"""Solvers for many small quadratic problems on a cone, which is what deconvolution comes to."""
