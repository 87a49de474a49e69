"""The parts of the commands that print."""
