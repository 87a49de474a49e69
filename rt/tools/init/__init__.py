"""Writes a first project: from an example, or from the DBC files and a capture of an engine."""
