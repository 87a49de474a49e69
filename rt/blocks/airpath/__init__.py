"""Set points, observers, planner and loops of a diesel's air path."""
