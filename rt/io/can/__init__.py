"""CAN: frames, databases, the codec and the adapters."""
