"""Generators of survival data."""
