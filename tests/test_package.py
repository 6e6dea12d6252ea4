"""The layers, and what importing and calling the package costs."""

import ast
import subprocess
import sys

import pytest

import survjax as sj
from survjax.models.cox import state as cox_state
from survjax.runtime import programs
from tests.helpers import ROOT, simulated

FORBIDDEN = {
    "core": ("pandas", "survjax.frames", "survjax.models", "survjax.studies", "survjax.messages"),
    "frames": ("survjax.models", "survjax.studies"),
    "models": ("survjax.studies",),
}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_point_one_way(layer):
    nodes = [node for path in (ROOT / "survjax" / layer).glob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert modules and not [module for module in modules if module.startswith(FORBIDDEN[layer])]


def test_a_first_fit_changes_no_setting_and_imports_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import survjax as sj
print(sj.coxph("Surv(time, status) ~ age + celltype", sj.datasets.load("veteran")))
assert jax.config.values == before
assert not {"formulaic", "optax", "matplotlib", "scipy.stats", "jax.extend", "tqdm"} & set(sys.modules)
assert "studies" in dir(sj) and callable(sj.studies.table2)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "celltype[T.adeno]" in done.stdout and done.returncode == 0, done.stderr


def test_tables_of_many_sizes_share_a_few_programs(monkeypatch):
    traces, solve = [], cox_state._solve

    def counted(sample, *rest):
        traces.append(len(sample.weights))
        return solve(sample, *rest)

    monkeypatch.setattr(cox_state, "_solve", counted)
    for n in range(20, 1220, 6):
        sj.coxph("Surv(time, event) ~ x0 + x1", simulated(n, digits=1 if n % 4 else None))
    assert traces == [192, 384, 768, 1536]
    assert programs._program.cache_info().maxsize is not None


def test_small_models_with_different_terms_share_a_program():
    data = sj.datasets.load("veteran")
    sj.coxph("Surv(time, status) ~ age", data)
    compiled = programs._program.cache_info().misses
    fits = [sj.coxph(f"Surv(time, status) ~ {terms}", data) for terms in ("age + karno", "celltype + trt + prior")]
    assert programs._program.cache_info().misses == compiled
    assert [fit.vcov.shape for fit in fits] == [(2, 2), (5, 5)]


def test_renaming_the_index_of_a_result_changes_no_other():
    fit = sj.coxph("Surv(time, status) ~ age", sj.datasets.load("veteran"))
    fit.coef.index.name = "term"
    assert fit.coef.index.name is None
