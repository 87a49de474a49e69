"""Loads a scenario, and runs it in lockstep or in real time."""
