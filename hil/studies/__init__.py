"""Design studies on simulated plants."""
