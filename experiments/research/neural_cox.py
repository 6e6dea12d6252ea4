"""A neural Cox model in float32, scored by V on held-out rows. Run: python -m experiments.research.neural_cox"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from survjax import core


def draw(rng: np.random.Generator, n: int) -> tuple[np.ndarray, core.RiskSets]:
    """Data whose log hazard is far from linear."""
    X = rng.normal(size=(n, 4))
    life, follow_up = rng.exponential(size=n) * np.exp(-X[:, 0] * X[:, 1] - X[:, 2] / 2), rng.exponential(3, n)
    return X.astype(np.float32), core.risk_sets(np.minimum(life, follow_up), life <= follow_up)


def network(parameters: dict, X: jax.Array) -> jax.Array:
    """The linear predictor."""
    return jnp.tanh(X @ parameters["inner"] + parameters["bias"]) @ parameters["outer"]


def main(n: int = 4000, steps: int = 400) -> dict[str, float]:
    """V on held-out rows, for the network and for a linear model."""
    rng = np.random.default_rng(0)
    (X, risk), (new_X, new_risk) = draw(rng, n), draw(rng, n)
    shapes = {"inner": (4, 12), "bias": (12,), "outer": (12,)}
    parameters = {name: rng.normal(0, 0.4, shape).astype(np.float32) for name, shape in shapes.items()}
    optimizer = optax.adamw(0.02, weight_decay=0.1)

    @jax.jit
    def step(parameters: dict, state: optax.OptState) -> tuple:
        gradient = jax.grad(lambda parameters: -core.cox_loglik(network(parameters, X), risk) / n)(parameters)
        update, state = optimizer.update(gradient, state, parameters)
        return optax.apply_updates(parameters, update), state

    state = optimizer.init(parameters)
    for _ in range(steps):
        parameters, state = step(parameters, state)

    def held_out_V(eta: jax.Array, new_eta: jax.Array) -> float:
        hazard = core.step_at(core.cox_baseline(eta, risk).cumulative_hazard, risk, new_risk.time)
        by_row = jnp.zeros(n).at[new_risk.order].set(hazard)
        return float(core.explained_variation(new_eta, new_risk, cumulative_hazard=by_row).V)

    coef = core.cox_fit(X, risk).coef
    scores = {
        "network": held_out_V(network(parameters, X), network(parameters, new_X)),
        "linear": held_out_V(X @ coef, new_X @ coef),
    }
    print("V on held-out rows:", {name: round(V, 3) for name, V in scores.items()})
    return scores


if __name__ == "__main__":
    main()
