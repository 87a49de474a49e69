"""The work behind the commands that run no controller."""
