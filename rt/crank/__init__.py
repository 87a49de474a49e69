"""From the edges of a crank wheel to angle and speed."""
