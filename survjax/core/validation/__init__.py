"""Measures of predicted risks at a horizon, each with every row's influence on it."""
