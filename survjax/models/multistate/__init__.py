"""Cox models of the transitions between several states."""
