"""OBD-II and UDS over ISO-TP, for reading only."""
