"""The methods, each declared as a block."""
