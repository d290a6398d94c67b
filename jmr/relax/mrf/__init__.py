"""The fit of a fingerprinting series."""
