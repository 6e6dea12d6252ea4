"""`survreg` and `royston_parmar`: one engine for any family, and the extrapolation of its curves."""
