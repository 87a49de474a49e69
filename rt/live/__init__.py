"""A live run: the loop, the gateway and the recorder, each in a process of its own."""
