"""The bench's commands, which join `crankloop` through an entry point."""
