"""Serial ports, and the instruments and tooth streams on them."""
