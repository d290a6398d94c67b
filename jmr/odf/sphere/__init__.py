"""Functions on the sphere: directions, bases and maxima."""
