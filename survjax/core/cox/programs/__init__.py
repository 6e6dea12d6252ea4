"""What the table layer runs on a Cox model's padded arrays: its fits, their details and their replicates."""
