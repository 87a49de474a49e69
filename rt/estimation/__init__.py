"""Kalman filters, Riccati solvers and periodic observers, on the C kernels."""
