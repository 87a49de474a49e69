"""The HTTP service behind `crankloop cal` and the dashboard."""
