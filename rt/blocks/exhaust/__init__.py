"""Estimators for the exhaust line and its instruments."""
