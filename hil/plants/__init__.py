"""Simulated plants. They share no model code and no parameter with the controller."""
