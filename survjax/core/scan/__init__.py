"""One adjusted Cox model for each of very many markers."""
