"""The benchmarks. `inputs` makes each job's data; `ours`, `peers`, `peers.R` and `numpy_aft` do the jobs."""

from typing import NamedTuple


class Benchmark(NamedTuple):
    """A job at its usual size, and who else can do it."""

    job: str
    title: str
    size: int
    peers: tuple[str, ...] = ()
    tolerance: float = 1e-6  # on the answers: absolute, or relative above 1
    rounds: int = 1


_PYTHON = ("Rust survival", "lifelines", "scikit-survival")
_SCRIPT = ("lifelines", "greenwood")
_LOOSE = 1e-3  # lifelines and scikit-survival stop iterating early
_PATHS = ("R glmnet", "adelie", "scikit-survival")

BENCHMARKS = {
    benchmark.job: benchmark
    for benchmark in (
        Benchmark("analysis", "A whole analysis of pbc, n = 416", 416, ("R",), rounds=9),
        Benchmark("first_calls", "The first call of each of 13 methods", 686, rounds=5),
        Benchmark("table2", "Table 2, {:,} data sets", 3600, ("R loop",), 1e-4),
        Benchmark("paper", "A paper of four methods in the core, {:,} data sets", 1000, ("R loop",), 1e-3, 3),
        Benchmark("paper_formulas", "The same with formulas, {:,} data sets", 1000, ("R loop",), 1e-3, 3),
        Benchmark("script", "A script that fits and prints veteran, n = {:,}", 137, _SCRIPT, _LOOSE, 9),
        Benchmark("small", "Cox, veteran, n = {:,}", 137, ("R coxph", *_PYTHON), _LOOSE, rounds=5),
        Benchmark("large", "Cox, n = {:,}, p = 10", 10**6, ("R coxph.fit", "R coxph", *_PYTHON), _LOOSE),
        Benchmark("tied", "Cox, n = {:,}, tied times", 10**6, ("R coxph.fit",)),
        Benchmark("intervals", "Cox, n = {:,}, start-stop rows", 10**6, ("R agreg.fit",)),
        Benchmark("strata", "Cox, n = {:,}, strata of 10", 10**6, ("R coxph.fit",)),
        Benchmark("many", "Cox, {:,} tables of different sizes", 200, ("R coxph",)),
        Benchmark("cvl", "Exact cvl, n = {:,}, p = 10", 2000, ("R coxph.fit loop",), rounds=3),
        Benchmark("one_step", "One-step cvl, n = {:,}, p = 10", 10**6),
        Benchmark("variation", "V, n = {:,}", 100_000),
        Benchmark("bootstrap", "A fit and {:,} bootstrap fits, n = 500, p = 5", 2000, ("R coxph.fit loop",), rounds=5),
        Benchmark("bootstrap_large", "A fit and {:,} bootstrap fits, n = 20,000, p = 20", 512, ("R coxph.fit loop",)),
        Benchmark(
            "weighted", "{:,} replicates of treatment weights and a Cox fit, n = 20,000, p = 5", 1000, ("R loop",)
        ),
        Benchmark(
            "corrected", "Treatment weights and a Cox fit, n = {:,}, p = 5", 20_000, ("Known weights",), rounds=3
        ),
        Benchmark("groups", "Cox in each of {:,} groups of 200, p = 5", 500, ("R coxph.fit loop", "R coxph")),
        Benchmark("scan", "Whole fits of {:,} markers, n = 2,000, p = 5", 20_000, ("R coxph.fit loop",)),
        Benchmark("scan_score", "Score tests of {:,} markers, n = 2,000, p = 5", 20_000, ("R coxph.fit loop",), 1e-5),
        Benchmark("aft", "AFT fit and test, n = {:,}, p = 2, 200 resamples", 500),
        Benchmark("aft_cell", "AFT power cell, {:,} samples, n = 500", 500, ("NumPy",), 0.1, rounds=3),
        Benchmark("aft_large", "AFT fit, n = {:,}, p = 5", 10**6),
        Benchmark("piecewise", "Piecewise, {:,} intervals, 3 causes, p = 10", 10**6, ("R glm.fit",)),
        Benchmark("fine_gray", "Fine-Gray, n = {:,}, p = 5", 2000, ("R crr",), 1e-4),
        Benchmark("pspline", "Cox with a penalised spline of 4 df, n = {:,}, p = 5", 100_000, ("R coxph",), 1e-4),
        Benchmark("flexible", "Royston-Parmar, n = {:,}, p = 5", 100_000, ("R flexsurv",), 1e-4),
        Benchmark("gengamma", "Generalised gamma, n = {:,}, p = 5", 100_000, ("R flexsurv",), 1e-3),
        Benchmark(
            "distributions", "16 families and splines with their means, gbsg, n = {:,}", 686, ("R flexsurv",), 1e-4, 5
        ),
        Benchmark("states", "Four states with errors at ten times, {:,} subjects", 30_000, ("R survfit",)),
        Benchmark("merge", "Rows from {:,} records of a tenth as many subjects", 10**6, ("R tmerge",)),
        Benchmark("score", "AUC and Brier with errors at ten times, n = {:,}", 100_000, ("R Score",), rounds=3),
        Benchmark("standardize", "A fit, standardised with errors at ten times, n = {:,}", 100_000, ("R ate",)),
        Benchmark("optimism", "Optimism of all measures, {:,} replicates, n = 2,000", 200, ("R loop",), 1e-5),
        Benchmark("path_wide", "A lasso path, n = 300, p = {:,}", 2000, _PATHS, 2e-3),
        Benchmark("folds_wide", "The same with ten folds, p = {:,}", 2000, _PATHS, 2e-3),
        Benchmark("path_tall", "A lasso path, n = {:,}, p = 100", 20_000, _PATHS, 2e-4),
        Benchmark("folds_tall", "The same with ten folds, n = {:,}", 20_000, _PATHS, 2e-4),
        Benchmark(
            "folds_correlated", "Ten lasso folds, n = 350, p = {:,}, penalties 0.3 to 0.02", 1500, _PATHS[:1], 2e-3
        ),
        Benchmark("genes", "Lasso with ten folds from a formula, n = 1,000, p = {:,}", 20_000),
        Benchmark("survreg", "Weibull, n = {:,}, p = 10", 10**6, ("R survreg",)),
        Benchmark("frailty", "Frailty, n = {:,} in groups of 50, p = 5", 100_000, ("R coxph",), 3e-3),  # R stops early
        Benchmark("tt", "tt(), n = {:,}, p = 2", 5000, ("R coxph",)),
    )
}
