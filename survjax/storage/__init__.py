"""What users store: saved models, pickles, and every upgrade of an older format."""
