"""The phase of the heart at each slice's time, from a recording or from the images."""
