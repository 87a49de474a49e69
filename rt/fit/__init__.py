"""Fits an app's parameters to captures, and writes the app file that has them."""
