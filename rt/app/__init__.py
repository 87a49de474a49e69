"""Reads an app file, checks it, and wires the parts together."""
