"""Test signals, which can be started and stopped in a live run."""
