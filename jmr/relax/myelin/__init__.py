"""The fit of a multi-echo spin-echo scan."""
