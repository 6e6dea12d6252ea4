"""Weights that are estimated from the data, and that know their model."""
