"""`survreg`: parametric models of time."""
