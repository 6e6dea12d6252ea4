"""Parametric models of location and scale, for time or its logarithm."""
