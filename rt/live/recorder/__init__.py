"""The third process of a live run: it writes the run folder and shows the status."""
