"""The arithmetic of variances and intervals. What takes NumPy or JAX arrays alike needs no program."""
