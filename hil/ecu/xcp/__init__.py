"""The twin of an `[ecu.NAME]`: an XCP slave with the memory that the A2L describes."""
