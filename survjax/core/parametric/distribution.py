"""`Distribution`: a family of survival times, given as its cumulative hazard."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from survjax.core.numerics.arrays import check_option
from survjax.runtime.identity import ByContent

# From a parameter to its linear predictor, and back.
LINKS: dict[str, tuple[Callable, Callable]] = {
    "identity": (jnp.asarray, jnp.asarray),
    "log": (jnp.log, jnp.exp),
    "logit": (special.logit, jax.nn.sigmoid),
}

TIED = "tied"  # among `Traits.nested`, the value of the parameter before the last, whose link is the logarithm


class Traits(NamedTuple):
    """What is known of one of survjax's own families."""

    ratio: str | None = None  # what exp(coef) is; by default, the ratio of the first parameter
    is_signed: bool = False  # its times may be negative
    is_proportional: bool = False  # in its first parameter, and its log hazard is linear in all of them
    is_shifted: bool = False  # it is R's survreg's: (log) time = location + scale z
    nested: tuple[float | str, ...] = ()  # values of the last parameter that give simpler families
    contains: tuple[str, ...] = ()
    starts_spread: bool = True  # its searches begin at the spread of the log times, and not at the exponential's
    may_level: bool = False  # its survival may stay above 0 for ever


class Distribution:
    """A family of survival times for `survreg`, from its cumulative hazard. JAX gives the hazard and all derivatives.

    Args:
        cumulative_hazard: a function of one time and then the parameters, written with `jax.numpy`. It is 0 at time 0
            and never falls. The model's formula is that of the first parameter.
        links: for each parameter, "log" if it is positive, "logit" if it is a share, or else "identity".

    >>> import jax.numpy as jnp, survjax as sj
    >>> def chen(t, rate, shape): return rate * jnp.expm1(t**shape)
    >>> family = sj.Distribution(chen, rate="log", shape="log")
    >>> round(sj.survreg("Surv(time, status) ~ karno", sj.datasets.load("veteran"), family).loglik)
    -739
    """

    def __init__(self, cumulative_hazard: Callable[..., Array], /, **links: str):
        arguments = list(inspect.signature(cumulative_hazard).parameters.values())[1:]
        names = [own.name for own in arguments if own.name in links or own.default is own.empty]
        names = list(links) if any(own.kind is own.VAR_POSITIONAL for own in arguments) else names
        if not names or set(names) != set(links) or "cure" in names:
            raise ValueError(
                f"The function takes a time and then the parameters {names}, but the links name {list(links)}. Give "
                "each its link, as in Distribution(f, rate='log'). None may be called 'cure'."
            )
        for name, link in links.items():
            check_option(name, link, tuple(LINKS))
        self._links, self._traits = {name: links[name] for name in names}, Traits(may_level=True)
        self._given, self._forms = dict[str, Callable](), dict[str, Callable]()
        self._digests: tuple = (*self._links.items(),)
        self._add(cumulative=cumulative_hazard)

    @property
    def name(self) -> str:
        """That of its function."""
        return getattr(self._given["cumulative"], "__name__", "custom").replace("<lambda>", "custom")

    @property
    def links(self) -> dict[str, str]:
        """Each parameter's link, in order."""
        return dict(self._links)

    def with_forms(self, **forms: Callable) -> Self:
        """The same family with closed forms, for speed or accuracy. They are trusted to agree with it.

        Args:
            forms: `log_hazard`, `log_density` and `log_cdf` take a time and the parameters. `inverse` takes a
                cumulative hazard and the parameters, and gives the time. `mean` takes the parameters. `start` gives the
                parameters from which to search, from the location and scale of log time in a Weibull model of the data.
        """
        for name in forms:
            check_option("form", name, ("log_hazard", "log_density", "log_cdf", "inverse", "mean", "start"))
        found = copy.copy(self)
        found._add(**forms)
        return found

    def __call__(self, time: Array, *parameters: Array) -> Array:
        """The cumulative hazard."""
        return self._forms["cumulative"](time, *parameters)

    def _add(self, **forms: Callable) -> None:
        self._given, self._forms = self._given | forms, self._forms | forms
        for name, function in forms.items():
            if not (getattr(function, "__module__", None) or "").startswith("survjax."):
                count = 2 if name == "start" else len(self._links) + (name != "mean")
                self._forms[name], digest = _frozen(function, count, name == "start")
                self._digests += (name, digest)

    def _parameters(self, eta: Sequence[Array]) -> list[Array]:
        return [LINKS[link][1](own) for link, own in zip(self._links.values(), eta)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self._digests == other._digests

    def __hash__(self) -> int:
        return hash(self._digests)

    def __copy__(self) -> Self:
        found = object.__new__(type(self))
        vars(found).update(vars(self))
        return found

    def __reduce__(self) -> tuple:
        return _restored, (self._given, self._links)

    def __repr__(self) -> str:
        return f"Distribution({self.name}, {', '.join(f'{name}={link!r}' for name, link in self._links.items())})"


def _restored(forms: dict[str, Callable], links: dict[str, str]) -> Distribution:
    return Distribution(forms.pop("cumulative"), **links).with_forms(**forms)


def _frozen(function: Callable, count: int, is_start: bool) -> tuple[Callable, str]:
    """A user's function of numbers as one of arrays, with its digest. What it reads is fixed from now on."""

    def call(*values: Array) -> Array:
        found = jnp.asarray(function(*values), values[0].dtype)
        return found if is_start else found.reshape(())

    try:
        traced = {}
        for dtype in np.float32, np.float64:
            with jax.enable_x64(dtype is np.float64):
                traced[np.dtype(dtype)] = jax.closure_convert(partial(call), *np.ones(count, dtype))[0]
        with jax.enable_x64(True):
            digest = ByContent.of(traced[np.dtype(float)], *np.ones(count)).digest
            jax.eval_shape(jax.jacfwd(jax.jacfwd(lambda point: call(*point))), np.ones(count))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"JAX cannot trace and differentiate the function: {str(error).splitlines()[0]} It must give one number. "
            "Use jax.numpy in place of numpy, math or scipy, and jnp.where in place of if."
        ) from error

    def on_arrays(*values: Array) -> Array:
        own = traced[dtype := jnp.result_type(*values)]
        return (own if is_start else jnp.vectorize(own))(*(jnp.asarray(value, dtype) for value in values))

    return on_arrays, digest
