"""Runs over captures and journals."""
