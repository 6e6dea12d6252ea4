"""The layers, and what importing and calling the package costs."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from typing import Any

import openpyxl
import polars
import pytest
from matplotlib import pyplot

import survjax as sj
from survjax.models.cox import state
from survjax.runtime import programs
from survjax.sklearn import CoxPH
from tests.helpers import ROOT, close, documented, simulated

pytestmark = pytest.mark.quick

# Each may import only from itself and from those before it.
FOLDERS = [
    "version",
    "trees",
    "machine",
    "messages",
    "files",
    "bases",
    "runtime",
    *(
        f"core.{name}"
        for name in (
            "numerics",
            "risk",
            "contract",
            "simulation",
            "curves",
            "inference",
            "accuracy",
            "cox",
            "weights",
            "scan",
            "aft",
            "multistate",
            "validation",
            "penalised",
            "parametric",
        )
    ),
    "core",
    "printing",
    "storage.pickles",
    "storage.document",
    "frames",
    "storage.coding",
    "storage.small_cells",
    "plots",
    *(
        f"models.{name}"
        for name in (
            "sample",
            "inference",
            "contracts",
            "refits",
            "weights",
            "prediction",
            "validation",
            "reporting",
            "results",
            "nonparametric",
            "cox",
            "many",
            "selection",
            "aft",
            "multistate",
            "penalised",
            "parametric",
        )
    ),
    "models",
    "storage",
    "sklearn",
    "datasets",
    "studies",
    "check",
    "cli",
]
FORBIDDEN = {
    "runtime": ("pandas", "formulaic"),
    "core": ("pandas", "formulaic"),
    "frames": ("jax", "survjax.core", "survjax.runtime"),
    "studies": ("survjax.frames", "survjax.models"),
}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "survjax").rglob("*.py")
    if path not in (ROOT / "survjax" / "__init__.py", ROOT / "survjax" / "__main__.py")
}


def imports(source):
    """Everything imported, at the top or inside a function, by its full name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape these checks"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def wrong_way(module, source):
    def place(name):
        return next(k for k, folder in enumerate(FOLDERS) if f"{name}.".startswith(f"survjax.{folder}."))

    forbidden = FORBIDDEN.get(module.split(".")[1], ())
    return [
        name
        for name in imports(source)
        if name.startswith(forbidden) or (name.startswith("survjax") and place(name) > place(module))
    ]


def test_imports_point_one_way():
    assert not {module: found for module, source in SOURCES.items() if (found := wrong_way(module, source))}
    assert wrong_way("survjax.core.risk.sets", "def f():\n from survjax.core.cox import fit") == [
        "survjax.core.cox.fit"
    ]
    assert wrong_way("survjax.runtime.batch", "import pandas, numpy") == ["pandas"]


def test_no_modules_import_each_other():
    def module_of(name):
        return next((own for own in (name, f"{name}.__init__", name.rpartition(".")[0]) if own in SOURCES), None)

    graph = {module: {module_of(name) for name in imports(source)} - {module} for module, source in SOURCES.items()}
    TopologicalSorter(graph).prepare()
    graph["survjax.models.contracts.estimator"].add("survjax.models.cox.model")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()


def test_functions_import_only_other_packages():
    def inner(source):
        functions = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
        return [name for node in functions for name in imports(ast.unparse(node)) if name.startswith("survjax")]

    assert not [module for module, source in SOURCES.items() if inner(source)]
    assert inner("def f():\n from survjax import plots")


def test_no_folder_is_crowded():
    assert max(Counter(module.rpartition(".")[0] for module in SOURCES).values()) <= 20


def test_only_one_file_names_what_jax_may_take_away():
    unstable = re.compile(
        r"(?<![\w])jax\.(_src|core|experimental|extend|interpreters|lib|make_user_context|sharding)\b"
    )
    found = [module for module, source in SOURCES.items() if unstable.search(" ".join([source, *imports(source)]))]
    assert found == ["survjax.runtime.internals"]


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
    traces, solve = [], state.solve_sample

    def counted(sample, *rest):
        traces.append(len(sample.weights))
        return solve(sample, *rest)

    monkeypatch.setattr(state, "solve_sample", counted)
    monkeypatch.setenv("SURVJAX_COMPILE", "never")
    for n in range(20, 1220, 6):
        sj.coxph("Surv(time, event) ~ x0 + x1", simulated(n, digits=1 if n % 4 else None))
    assert traces == [192, 384, 768, 1536]
    assert programs._program.cache_info().maxsize and programs.evaluator.cache_info().maxsize


def test_renaming_the_index_of_a_result_changes_no_other():
    fit = sj.coxph("Surv(time, status) ~ age", sj.datasets.load("veteran"))
    fit.coef.index.name = "term"
    assert fit.coef.index.name is None


def test_public_functions_return_named_types():
    loose = set()
    for owner in (*filter(inspect.isclass, documented()), sj, sj.core, sj.studies, sj.datasets):
        for name in (name for name in dir(owner) if not name.startswith("_")):
            member = inspect.getattr_static(owner, name, None)
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("survjax")
            if is_ours and function.__annotations__.get("return", Any) is Any:
                loose.add(name)
    assert loose == {"batch_map", "step_at"}  # they return whatever pytree they are given


def test_each_dependency_that_is_imported_late_does_its_job(tmp_path, capsys):
    """This is among the quick tests, so it runs on each one's lowest version too."""
    data = sj.datasets.load("veteran")
    fit = sj.coxph("Surv(time, status) ~ karno + C(celltype, Sum)", data, ridge=1.0)
    X, y = data[["karno"]] / 10, data[["time", "status"]]
    by_optax = sj.core.cox_fit_lbfgs(X, sj.core.risk_sets(data["time"], data["status"]), ridge=1.0).coef
    close(by_optax, CoxPH(ridge=1.0).fit(X, y).coef_, 1e-3)
    close(sj.coxph("Surv(time, status) ~ karno", polars.from_dict(data.to_dict("list"))).coef, -0.033424, 1e-4)
    fit.report().to_excel(tmp_path / "table.xlsx")
    assert "karno" in fit.report().to_markdown() and "karno" in str(
        openpyxl.load_workbook(tmp_path / "table.xlsx").active["A2"].value
    )
    ax = sj.kaplan_meier("Surv(time, status) ~ trt", data).plot()
    ax.figure.savefig(tmp_path / "curves.png")
    pyplot.close(ax.figure)
    assert fit.bootstrap(20, progress=True).n_failed == 0 and "20/20" in capsys.readouterr().err


def is_ours(kind):
    return kind.__module__.startswith("survjax")


def test_a_result_has_at_most_four_ancestors_of_ours():
    ancestors = {kind.__name__: sum(map(is_ours, kind.__mro__[1:])) for kind in documented() if inspect.isclass(kind)}
    assert ancestors["CoxModel"] == max(ancestors.values()) == 4


def test_shared_code_never_asks_which_family_it_has():
    """It imports no family, so it cannot name one in `isinstance`. That leaves probing for attributes."""
    shared = tuple(
        f"survjax.{name}" for name in FOLDERS[FOLDERS.index("models.sample") : FOLDERS.index("models.results") + 1]
    )
    probe = re.compile(r"\bhasattr\(|\bgetattr\([^(),]+, [^(),]+, |type\(\w+\)\.__name__ (==|in)")
    modules = [module for module in SOURCES if module.startswith(shared)]
    assert len(modules) > 30 and not [module for module in modules if probe.search(SOURCES[module])]
    assert probe.search('getattr(fit, "_hook", None)')


def test_types_say_something():
    assert sum(len(re.findall(r"\bAny\b", source)) for source in SOURCES.values()) < 300
