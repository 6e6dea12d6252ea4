"""What the families' table fronts share."""
