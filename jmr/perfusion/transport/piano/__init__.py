"""PIANO, the method of Liu et al. (2021)."""
