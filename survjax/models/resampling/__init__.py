"""Refitting any family on other rows: folds, bootstrap replicates, and the optimism that those reveal."""
