"""Lasso, elastic-net and ridge paths of the Cox model."""
