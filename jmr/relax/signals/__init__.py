"""The forward models: what one tissue gives under a pulse sequence."""
