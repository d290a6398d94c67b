"""Liu et al. 2021: perfusion imaging via advection and diffusion."""
