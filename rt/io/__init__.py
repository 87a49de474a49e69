"""CAN codec and buses, serial ports, and readers of captures and tables."""
