"""A scenario's checks and metrics."""
