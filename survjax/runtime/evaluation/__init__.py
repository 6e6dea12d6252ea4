"""Traced programs evaluated by NumPy, so that a small job does not wait for the compiler."""
