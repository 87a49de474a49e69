"""The simulated ECU between the plant and the controller, and its faults."""
