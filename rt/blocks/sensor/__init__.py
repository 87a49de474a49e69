"""Estimators for chemical sensors."""
