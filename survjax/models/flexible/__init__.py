"""Royston-Parmar models."""
