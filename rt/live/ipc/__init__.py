"""The shared memory between the processes of a live run."""
