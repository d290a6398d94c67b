"""Rügge 2015: spatially coherent fibre ODFs."""
