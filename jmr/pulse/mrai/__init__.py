"""The method of Hubmer et al., which inverts a finite-difference model of advection."""
