"""A J1939 node of our own: its address, its requests, and the transfers that answer them."""
