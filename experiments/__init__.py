"""Recipes for the papers' figures and tables, and benchmarks. Run `python -m experiments`."""
