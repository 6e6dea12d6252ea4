"""Run the benchmarks beside their peers, check that the answers agree, and print Markdown tables.

    python -m experiments.benchmarks [NAME ...] [--scale 1 10] [--peer-python PYTHON]

Each contender runs alone in a new process. In each round survjax runs with an empty cache; then in a loop, if the job
has a warm time; and then once more, with what those runs left. Short jobs go several rounds, in turns, so that a change
in the machine's speed falls on all alike; the table shows medians.
"""

import argparse
import compileall
import importlib.util
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from experiments.benchmarks.catalogue import BENCHMARKS, Benchmark

HERE = Path(__file__).parent


def measure(command: list[str], timeout: float, **environment: str) -> dict:
    """What a contender printed, with its process's time and peak memory; or why it has no result."""
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT, env=os.environ | environment)
        alarm = threading.Timer(timeout, process.kill)
        alarm.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        alarm.cancel()
        elapsed = time.perf_counter() - started
        output.seek(0)
        lines = output.read().splitlines()
    results = [json.loads(line) for line in lines if line.startswith('{"first"')]
    if Path(command[1]).stem == "analysis" and not process.returncode:
        results = [{"answer": list(map(float, lines[-1].split())), "rest": 0}]
    if not results:
        return {
            "problem": f"stopped at {timeout:g} s" if elapsed >= timeout else f"failed: {' '.join(lines[-1:])[:80]}"
        }
    return results[-1] | {
        "process": elapsed - results[-1]["rest"],
        "peak": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    }


def command_for(contender: str, benchmark: Benchmark, folder: str, peer_python: str | None) -> list[str] | None:
    """The command that runs one contender, if it is installed."""
    arguments = [benchmark.job, contender, folder]
    if benchmark.job == "analysis":
        script = [sys.executable, "analysis.py"] if contender == "survjax" else [shutil.which("Rscript"), "analysis.R"]
        return script[0] and [script[0], str(HERE / script[1])]
    if contender.startswith("R "):
        return shutil.which("Rscript") and ["Rscript", str(HERE / "peers.R"), *arguments]
    if contender in ("survjax", "Known weights", "NumPy"):
        module = "numpy_aft" if contender == "NumPy" else "ours"
        return [sys.executable, "-m", f"experiments.benchmarks.{module}", *arguments]
    return peer_python and [peer_python, "-m", "experiments.benchmarks.peers", *arguments]


def contest(commands: dict[str, list[str] | None], rounds: int, timeout: float, folder: Path) -> dict[str, dict]:
    """Each contender's median results. survjax comes first, and has no time limit to speak of."""
    runs = {contender: [] if command else [{"problem": "not installed"}] for contender, command in commands.items()}
    other = [str(path) for path in folder.glob("other.csv")]
    for number in range(rounds):
        cache = {"SURVJAX_CACHE": str(folder / f"cache{number}")}
        empty = measure(commands["survjax"] + other, 3600, ONLY_ONCE="1", **cache)
        ours = empty if "problem" in empty else measure(commands["survjax"], 3600, **cache)
        later = measure(commands["survjax"], 3600, ONLY_ONCE="1", **cache) if ours.get("warm") else ours
        if "problem" in later:
            return {"survjax": later}
        runs["survjax"].append(later | {"empty": empty["process"], "warm": ours.get("warm")})
        for contender, found in runs.items():
            if contender != "survjax" and not any("problem" in run for run in found):
                run = measure(commands[contender], timeout)
                found.append(run | {"empty": run.get("process")})
    return {contender: found[-1] | medians(found) for contender, found in runs.items()}


def medians(runs: list[dict]) -> dict[str, float]:
    """The median of each figure that all runs have."""
    keys = [key for key in ("empty", "warm", "process", "peak") if all(run.get(key) is not None for run in runs)]
    return {key: statistics.median(run[key] for run in runs) for key in keys}


def row(contender: str, found: dict, ours: dict, benchmark: Benchmark) -> tuple[str, bool]:
    """A line of the table, and whether the contender's answer is ours."""
    if "problem" in found:
        return f"| | {contender} | {found['problem']} | | | | |", contender != "survjax"
    pairs = zip(
        found["answer"], ours["answer"], strict=not benchmark.job.endswith(("wide", "tall"))
    )  # paths may stop early
    gap = max(abs(a - b) / max(abs(b), 1) for a, b in pairs)

    def cell(key: str) -> str:
        if found.get(key) is None:
            return ""
        ratio = f" ({found[key] / ours[key]:.3g}x)" if found is not ours and ours.get(key) else ""
        return f"{found[key]:.3g}{ratio}"

    agrees = gap <= benchmark.tolerance and all(map(math.isfinite, found["answer"]))
    cells = [*map(cell, ("empty", "process", "warm")), f"{found['peak']:.0f}", "" if found is ours else f"{gap:.0e}"]
    return f"| | {contender} | {' | '.join(cells)}{'' if agrees else ' DISAGREES'} |", agrees


def main() -> int:
    """Run what was asked for. The exit status is 1 if survjax fails or an answer differs."""
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--scale", nargs="+", type=float, default=[1], help="multiples of the usual size")
    parser.add_argument(
        "--peer-python", help="a Python with lifelines, scikit-survival, adelie, greenwood and survival"
    )
    parser.add_argument("--timeout", type=float, default=240, help="seconds for each peer")
    parser.add_argument("--rounds", type=int, help="by default several for short jobs at the usual size, or else 1")
    parser.add_argument("--alone", action="store_true", help="run no peers")
    args, sound = parser.parse_args(), True
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}")
    # pip compiled the peers' bytecode when it installed them. It leaves an editable install without.
    compileall.compile_dir(Path(importlib.util.find_spec("survjax").origin).parent, quiet=1)
    print("| Job | Library | Empty cache, s | Later process, s | Warm, s | Peak MB | Answers differ by |")
    print("|---" * 7 + "|")
    for scale in args.scale:
        for benchmark in (BENCHMARKS[name] for name in args.names or BENCHMARKS):
            size, rounds = round(benchmark.size * scale), args.rounds or (benchmark.rounds if scale <= 1 else 1)
            print(f"| **{benchmark.title.format(size)}** | | | | | | |", flush=True)
            with tempfile.TemporaryDirectory() as folder:
                inputs = ["experiments.benchmarks.inputs", benchmark.job, str(size), folder]
                subprocess.run([sys.executable, "-m", *inputs], check=True)
                contenders = ("survjax", *([] if args.alone else benchmark.peers))
                commands = {name: command_for(name, benchmark, folder, args.peer_python) for name in contenders}
                results = contest(commands, rounds, args.timeout, Path(folder))
            for contender, found in results.items():
                line, agrees = row(contender, found, results["survjax"], benchmark)
                sound &= agrees
                print(line, flush=True)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
