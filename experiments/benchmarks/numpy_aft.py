"""One cell of the AFT power study as a NumPy loop: the same design, log-rank fit and corrected test."""

import numpy as np
from scipy.special import ndtri

from experiments.benchmarks.harness import report, task


def process(values: np.ndarray) -> np.ndarray:
    """Each sorted, uncensored row's value less the mean of its risk set."""
    return values - np.cumsum(values[::-1])[::-1] / np.arange(len(values), 0, -1)


def rejects(rng: np.random.Generator, n: int = 500, resamples: int = 200) -> bool:
    """Draw a sample from the Cox model, fit it and test the fit."""
    z = rng.normal(3, 1, n)
    y = 5 + ndtri(-np.expm1(-rng.exponential(size=n) * np.exp(-z)))
    f, at_risk = 1.0 * (z <= np.quantile(z, 0.1)), np.arange(n, 0, -1)

    def score(coef: float) -> float:
        return process(z[np.argsort(y - coef * z)]).sum()

    start = np.cov(y, z)[0, 1] / z.var()
    step = np.std(y - start * z) / z.std() / n**0.5
    low, high = start - 8 * step, start + 8 * step
    while high - low > 0.1 * step:
        middle = (low + high) / 2
        low, high = (middle, high) if score(middle) < 0 else (low, middle)
    coef = (low + high) / 2
    order = np.argsort(y - coef * z)
    e, own_z, own_f = (y - coef * z)[order], process(z[order]), process(f[order])
    hazard, mean_f = np.cumsum(1 / at_risk), f[order] - own_f
    shares = own_z - z[order] * hazard + np.cumsum((z[order] - own_z) / at_risk)
    for lengths in (np.array([-2, 2]), np.array([-2, -1, 1, 2])):
        slope = sum(k * score(coef + k * step) for k in lengths) / (lengths @ lengths * step)
        step = np.linalg.norm(shares) / slope

    def moved_process(change: float) -> np.ndarray:
        moved = y - coef * z - change * (z - z.mean())
        ranks = np.argsort(moved)
        return np.append(0, np.cumsum(process(f[ranks])))[np.searchsorted(moved[ranks], e, "right")]

    s = (moved_process(2.5 * step) - moved_process(-2.5 * step)) / (5 * step)
    G = rng.integers(0, 2, (resamples, n), np.int8) * 2.0 - 1
    everyone, chosen = (np.cumsum(values[:, ::-1], axis=1)[:, ::-1] for values in (G, G * f[order]))
    paths = np.cumsum(G * own_f - (chosen - mean_f * everyone) / at_risk, axis=1) - np.outer(G @ shares, s / slope)
    return (1 + np.sum(np.abs(paths).max(axis=1) >= np.abs(np.cumsum(own_f)).max())) / (resamples + 1) <= 0.05


if __name__ == "__main__":
    job, _, size, _ = task()
    generator = np.random.default_rng(0)
    report(lambda: np.mean([rejects(generator) for _ in range(size)]), job)
