"""How a minimum depends on the data and the model."""
