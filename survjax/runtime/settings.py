"""JAX's settings: which of them a program depends on, and those under which survjax computes for a table or a study."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from survjax.runtime.meshes import off_the_mesh

# With the user's own, results would change or a call would fail, though nothing of theirs is being traced.
_OWN = {
    "enable_x64": True,
    "disable_jit": False,
    "debug_nans": False,
    "debug_infs": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "default_matmul_precision": None,
    "transfer_guard": "allow",
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "debug_key_reuse": False,
}
_UNKNOWN = object()
_DRAWS = ("enable_x64", "default_prng_impl", "threefry_partitionable")


@contextmanager
def _applied(settings: dict[str, object]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(off_the_mesh())
        for name, value in settings.items():
            # Most hold already, and a small fit would spend a twentieth of its time on entering them.
            if hasattr(jax, name) and getattr(getattr(jax, name), "value", _UNKNOWN) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def own_settings(only_draws: bool = False) -> AbstractContextManager:
    """float64, and JAX's defaults for all else; or just what decides the random draws, for a user's function."""
    return _applied({name: _OWN[name] for name in _DRAWS} if only_draws else _OWN)


def for_other_threads() -> Callable[[], AbstractContextManager]:
    """A scope in which another thread can call this one's compiled programs on NumPy arrays."""
    names = ("enable_x64", "debug_nans", "debug_infs", "disable_jit", "default_device")
    return partial(_applied, {name: getattr(jax.config, f"jax_{name}") for name in names} | {"transfer_guard": "allow"})


def current_settings() -> tuple:
    """The settings that can change what a function is traced to."""
    names = ("enable_x64", "default_matmul_precision", "debug_nans", "default_prng_impl", "threefry_partitionable")
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in (*names, "random_seed_offset"))


def local_devices() -> list[jax.Device]:
    """The devices to work on: all of this process's, unless `jax.default_device` names one, or a platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def platform() -> str:
    """The kind of those devices, such as "cpu"."""
    return local_devices()[0].platform


def key_from(seed: Array) -> Array:
    """What `jax.random.key` gives for a 64-bit seed under JAX's default settings, whatever the user's are."""
    return jax.random.wrap_key_data(jnp.stack([seed >> 32, seed]).astype(jnp.uint32), impl="threefry2x32")
