"""From a table and a formula to checked arrays, and the same coding again at predict time. Private to the package."""
