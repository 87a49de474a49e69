"""A CAN bus as a device. rt.io.can has the codec and the adapters."""
