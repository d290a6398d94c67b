"""Minimisers and linear solvers."""
