"""Rigid motion within a series whose contrast may change: finding it, and undoing it."""
