"""The second process of a live run: it reads the devices and sends the outputs."""
