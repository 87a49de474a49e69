"""The crankloop command."""
