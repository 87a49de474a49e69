"""Fitters of the `crank` blocks."""
