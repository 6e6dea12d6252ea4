"""The machinery that runs pure functions: evaluating, compiling, batching, and whatever depends on JAX's internals."""
