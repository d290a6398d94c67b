"""Running work on cores and devices, and at what precision."""
