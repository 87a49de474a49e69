"""The run folder: journal, MDF4 file, summary and report."""
