import jax
import pytest


@pytest.fixture(autouse=True)
def strict_float64():
    """The core follows its inputs' precision, and must not lean on implicit broadcasting."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield
