"""The pure functions that the table layer runs on its padded arrays: each family's fit, details and replicates."""
