"""Estimation and control at 6° of crank."""
