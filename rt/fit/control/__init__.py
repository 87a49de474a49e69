"""Fitters of the `control` blocks."""
