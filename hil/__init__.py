"""The simulated bench: plants, an ECU, faults, scenarios and verdicts."""
