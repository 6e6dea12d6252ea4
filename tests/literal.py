"""Slow versions that follow the papers' formulas word for word, and share no code with the package."""

import numpy as np


def cox_loglik(eta, time, event, start=None, strata=None, weights=None, ties="efron"):
    n = len(time)
    start = np.full(n, -np.inf) if start is None else start
    strata, weights = np.zeros(n) if strata is None else strata, np.ones(n) if weights is None else weights
    total, dies = 0.0, event & (weights > 0)
    for stratum, t in set(zip(strata[dies], time[dies])):
        at_risk = (strata == stratum) & (start < t) & (time >= t)
        dying = at_risk & dies & (time == t)
        mass, d = weights * np.exp(eta), dying.sum()
        total += weights[dying] @ eta[dying]
        for k in range(d):
            total -= weights[dying].mean() * np.log(mass[at_risk].sum() - (ties == "efron") * k / d * mass[dying].sum())
    return total


def product_limit(time, event, at):
    """Kaplan-Meier at one time."""
    return np.prod([1 - (event & (time == t)).sum() / (time >= t).sum() for t in np.unique(time[event & (time <= at)])])


def explained_variation(curve, time, event, grid="deaths"):
    """D, Dx, V, Vw, V1 and V2, where curve(t) gives every subject's predicted survival."""
    deaths, counts = np.unique(time[event], return_counts=True)
    w = counts / np.array([product_limit(time, ~event, t - 1e-9) for t in deaths])
    w /= w.sum()

    def distances(curve):
        own = np.array([curve(t)[i] for i, t in enumerate(time)])
        M = []
        for t in deaths:
            S = curve(t)
            q = np.where(time > t, 1, np.where(event, 0, S / np.maximum(own, 1e-300)))
            M.append(np.mean((1 - S) * q + S * (1 - q)))
        times = time[event] if grid == "deaths" else time
        gaps = np.array([abs((time > t) - curve(t)) for t in times])
        known = np.array([event | (time > t) for t in times])
        return np.array(M), (gaps * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)

    (M, a), (Mx, ax) = distances(lambda t: np.full(len(time), product_limit(time, event, t))), distances(curve)
    Vw = w[M > 0] @ (1 - Mx[M > 0] / M[M > 0])
    return [w @ M, w @ Mx, 1 - w @ Mx / (w @ M), Vw, 1 - ax.sum() / a.sum(), 1 - ax @ ax / (a @ a)]


class JumpAft:
    """The AFT model with fixed covariates X and one jump at time s, on the transformed scale."""

    def __init__(self, coef, X, s, time, event):
        self.X, self.event, rate = X, event, np.exp(-X @ coef[:-1])
        self.jump = s * rate
        self.end = rate * (np.minimum(time, s) + np.exp(-coef[-1]) * np.maximum(time - s, 0))
        self.deaths = np.sort(self.end[event])
        self.at_risk = self.end[:, None] >= self.deaths
        died = event[:, None] & (self.end[:, None] == self.deaths)
        self.dM = died - self.at_risk / self.at_risk.sum(axis=0)  # subjects x deaths

    def integrals(self, values, time_weights=1):
        """Each subject's running integral of Q (value - its risk-set mean) dM. values: subjects x deaths."""
        mean = (values * self.at_risk).sum(axis=0) / self.at_risk.sum(axis=0)
        return np.cumsum(time_weights * (values - mean) * self.dM, axis=1)

    def score_shares(self, weight):
        columns = [*self.X.T[:, :, None], self.jump[:, None] < self.deaths]
        time_weights = self.at_risk.sum(axis=0) if weight == "gehan" else 1
        return np.column_stack([self.integrals(column, time_weights)[:, -1] for column in columns])


def gehan_minimum(X, time, event):
    """The least Gehan loss, from the dual linear programme."""
    from scipy.optimize import linprog

    y = np.log(time)
    gaps, differences = (y[None, :] - y[event, None]).ravel(), (X[None] - X[event, None]).reshape(-1, X.shape[1])
    return -linprog(-gaps, A_eq=differences.T, b_eq=np.zeros(X.shape[1]), bounds=(0, 1)).fun
