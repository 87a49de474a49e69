"""`crankloop identify`: a plant's model and PID gains, from one recorded input and output."""
