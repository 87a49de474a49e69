"""Fitters of the `exhaust` blocks."""
