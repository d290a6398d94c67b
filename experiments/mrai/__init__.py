"""Hubmer et al. 2016: magnetic resonance advection imaging."""
