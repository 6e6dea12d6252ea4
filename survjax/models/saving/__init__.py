"""Models as JSON files that hold no row of the data."""
