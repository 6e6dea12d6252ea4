"""Comparing fits, and choosing terms or a penalty."""
