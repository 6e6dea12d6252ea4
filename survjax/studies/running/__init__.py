"""How replicates are run: as compiled batches, or in plain Python on workers."""
