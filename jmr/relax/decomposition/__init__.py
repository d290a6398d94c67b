"""The solvers: ways to write signals as sums of a dictionary's atoms."""
