"""Step estimates of survival, and tests between them."""
