"""Calibrating and watching a running controller."""
