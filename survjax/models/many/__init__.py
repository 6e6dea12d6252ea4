"""Many Cox models in one call: one for each group, or for each marker."""
