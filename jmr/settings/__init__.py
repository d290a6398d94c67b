"""Each fit's options, with unit, default and check in one place.

They live apart from the methods so that the command line can describe them without loading JAX.
Each method exports its own settings class.
"""
