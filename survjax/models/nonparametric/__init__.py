"""Curves by group, with no model."""
