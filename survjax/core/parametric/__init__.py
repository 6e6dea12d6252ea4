"""Parametric models: one likelihood and one fit, for any cumulative hazard."""
