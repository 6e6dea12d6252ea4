"""Many Cox fits near a known one: leave-out folds and the bootstrap."""
