"""The mathematics of the air path's fit."""
