"""Hazards of transitions between states. Competing risks are the case in which all leave one state."""
