"""One ridge penalty for each covariate, tuned by gradient on cvl.

Run: python -m experiments.research.ridge_by_gradient
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import survjax as sj
from survjax import core

NAMES = ["karno", "age", "diagtime", "prior"]


def main(steps: int = 100) -> tuple[dict[str, float], list[float]]:
    """The penalties, and cvl along the way."""
    data = sj.datasets.load("veteran")
    X = ((data[NAMES] - data[NAMES].mean()) / data[NAMES].std()).to_numpy()
    with jax.enable_x64(True):
        risk, optimizer = core.risk_sets(data["time"], data["status"]), optax.adam(0.2)

        def loss(log_penalty: jax.Array) -> jax.Array:
            return -core.cox_leave_out(X, risk, ridge=jnp.exp(log_penalty)).contribution.sum()

        @jax.jit
        def step(log_penalty: jax.Array, state: optax.OptState) -> tuple:
            value, gradient = jax.value_and_grad(loss)(log_penalty)
            update, state = optimizer.update(gradient, state)
            return log_penalty + update, state, -value

        log_penalty = jnp.full(len(NAMES), 2.0, float)
        state, history = optimizer.init(log_penalty), []
        for _ in range(steps):
            log_penalty, state, cvl = step(log_penalty, state)
            history.append(float(cvl))
    penalties = dict(zip(NAMES, np.exp(np.asarray(log_penalty)).round(1).tolist()))
    print(f"cvl rose from {history[0]:.2f} to {history[-1]:.2f}, with the penalties {penalties}")
    return penalties, history


if __name__ == "__main__":
    main()
