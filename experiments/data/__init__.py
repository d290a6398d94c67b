"""Lays out the folder of real scans from their public repositories."""
