"""The pulse itself, from a series sorted by the phase of the heart."""
