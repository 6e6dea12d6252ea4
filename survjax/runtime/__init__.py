"""The machinery that runs pure functions: compiling, batching, and whatever depends on JAX's internals."""
