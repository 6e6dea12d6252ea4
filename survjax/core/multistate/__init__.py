"""Competing risks: hazards by cause, and cumulative incidence."""
