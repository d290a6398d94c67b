"""Figures of matplotlib, for scripts and experiments that go on to change or save them."""
