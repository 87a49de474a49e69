"""A scenario file, its plant and its stimulus."""
