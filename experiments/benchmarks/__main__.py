"""Run the benchmarks beside their peers, check that the answers agree, and print Markdown tables.

    python -m experiments.benchmarks [NAME ...] [--scale 1 10] [--peer-python PYTHON]

Each contender runs alone in a new process. Loading the data is not timed.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from experiments.benchmarks.catalogue import BENCHMARKS, Benchmark

HERE = Path(__file__).parent


def measure(command: list[str], timeout: float) -> dict:
    """What a contender printed, with its process's time and peak memory; or why it has no result."""
    with tempfile.TemporaryFile("w+") as output:
        started, process = time.perf_counter(), subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        alarm = threading.Timer(timeout, process.kill)
        alarm.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        alarm.cancel()
        elapsed = time.perf_counter() - started
        output.seek(0)
        lines = output.read().splitlines()
    results = [json.loads(line) for line in lines if line.startswith('{"first"')]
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
    if contender.startswith("R "):
        return shutil.which("Rscript") and ["Rscript", str(HERE / "peers.R"), *arguments]
    if contender in ("survjax", "NumPy"):
        return [
            sys.executable,
            "-m",
            f"experiments.benchmarks.{'ours' if contender == 'survjax' else 'numpy_aft'}",
            *arguments,
        ]
    return peer_python and [peer_python, "-m", "experiments.benchmarks.peers", *arguments]


def row(contender: str, found: dict, ours: dict, benchmark: Benchmark) -> tuple[str, bool]:
    """A line of the table, and whether the contender's answer is ours."""
    if "problem" in found:
        return f"| | {contender} | {found['problem']} | | | | |", contender != "survjax"
    gap = max(abs(a - b) / max(abs(b), 1) for a, b in zip(found["answer"], ours["answer"], strict=True))

    def cell(key: str) -> str:
        if found.get(key) is None or (key == "process" and not benchmark.whole_process):
            return ""
        ratio = f" ({found[key] / ours[key]:.3g}x)" if found is not ours and ours.get(key) else ""
        return f"{found[key]:.3g}{ratio}"

    agrees = gap <= benchmark.tolerance and all(map(math.isfinite, found["answer"]))
    cells = [
        cell("first"),
        cell("warm"),
        cell("process"),
        f"{found['peak']:.0f}",
        "" if found is ours else f"{gap:.0e}",
    ]
    return f"| | {contender} | {' | '.join(cells)}{'' if agrees else ' DISAGREES'} |", agrees


def main() -> int:
    """Run what was asked for. The exit status is 1 if survjax fails or an answer differs."""
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--scale", nargs="+", type=float, default=[1, 10], help="multiples of the usual size")
    parser.add_argument("--peer-python", help="a Python with lifelines, scikit-survival and survival")
    parser.add_argument("--timeout", type=float, default=240, help="seconds for each peer")
    parser.add_argument("--alone", action="store_true", help="run no peers")
    args, sound = parser.parse_args(), True
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}")
    print("| Job | Library | First call, s | Warm, s | Process, s | Peak MB | Answers differ by |")
    print("|---" * 7 + "|")
    for scale in args.scale:
        for benchmark in (BENCHMARKS[name] for name in args.names or BENCHMARKS):
            size, ours = round(benchmark.size * scale), {}
            print(f"| **{benchmark.title.format(size)}** | | | | | | |", flush=True)
            with tempfile.TemporaryDirectory() as folder:
                subprocess.run(
                    [sys.executable, "-m", "experiments.benchmarks.inputs", benchmark.job, str(size), folder],
                    check=True,
                )
                for contender in ("survjax", *([] if args.alone else benchmark.peers)):
                    command = command_for(contender, benchmark, folder, args.peer_python)
                    found = (
                        measure(command, args.timeout if ours else 3600) if command else {"problem": "not installed"}
                    )
                    ours = ours or found
                    line, agrees = row(contender, found, ours, benchmark)
                    sound &= agrees
                    print(line, flush=True)
                    if "problem" in ours:
                        break
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
