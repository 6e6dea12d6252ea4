"""The `survjax` command."""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from survjax import studies
from survjax.check.jobs import JOBS
from survjax.check.running import check
from survjax.messages import counted, show
from survjax.runtime import cache, processes
from survjax.studies.config import bundled_names
from survjax.studies.folder import SUMMARY
from survjax.studies.own import arguments_in, function_in
from survjax.trees import Json
from survjax.version import VERSION

_OWN = "FILE.py:FUNCTION"
_STUDIES = {
    "table2": (studies.table2, "Schemper and Henderson's Table 2, on explained variation"),
    "aft-power": (studies.aft_power, "level and power of Novak's test of the AFT model"),
    "competing-risks": (studies.competing_risks, "bias and coverage of the piecewise competing-risks model"),
}


def _job(text: str) -> str:
    if (name := {name.lower(): name for name in JOBS}.get(text.lower())) is None:
        raise argparse.ArgumentTypeError(f"there is no job {text!r}. Choose from {show(JOBS, len(JOBS))}.")
    return name


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}.")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="survjax", description="Survival analysis on JAX.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"survjax {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "show or clear the folder of traced and compiled programs, which SURVJAX_CACHE moves or turns off"
    programs = commands.add_parser("cache", help=summary, description=summary, allow_abbrev=False)
    programs.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    summary = "run each family of models on the CPU and every accelerator, compare the answers, and print the times"
    checks = commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    checks.add_argument("jobs", nargs="*", type=_job, metavar="JOB", help=f"by default all of: {', '.join(JOBS)}")
    checks.add_argument("--workers", type=_count, metavar="N", help="jobs at a time (default: the cores, up to 8)")
    study = commands.add_parser("study", help="run a Monte Carlo study")
    names = study.add_subparsers(dest="study", required=True)
    for name, (_, summary) in _STUDIES.items():
        options = names.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        shipped = ", ".join(bundled_names(name))
        options.add_argument("--config", metavar="FILE", help=f"a TOML design, or one that ships: {shipped}")
        _add_study_options(options)
    summary = "your own study: a function in a Python file, as for survjax.studies.run"
    options = names.add_parser(_OWN, help=summary, description=summary, allow_abbrev=False)
    options.add_argument("--config", metavar="FILE", required=True, help="a TOML file of designs")
    options.add_argument("--workers", type=_count, metavar="N", help="processes, with jit = false (default: the cores)")
    _add_study_options(options)
    return parser


def _add_study_options(options: argparse.ArgumentParser) -> None:
    options.add_argument("--replicates", type=int, metavar="N", help="data sets a cell (default: the config's)")
    options.add_argument("--seed", type=int, metavar="S", help="(default: the config's)")
    options.add_argument("--out", type=Path, metavar="DIR", help="where to write and resume (default: results/NAME)")
    options.add_argument("--overwrite", action="store_true", help="replace the study that DIR holds")
    options.add_argument("--quiet", action="store_true", help="show no progress bar")
    several = options.add_argument_group("several processes", "Under SLURM or Open MPI, --distributed is enough.")
    several.add_argument("--distributed", action="store_true", help="join the other processes of this job")
    several.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    several.add_argument("--processes", type=int, metavar="N")
    several.add_argument("--process-id", type=int, metavar="K")


def _parsed(words: list[str]) -> argparse.Namespace:
    """A user's study stands where the name of a built-in one would."""
    if words[:1] == ["study"] and words[1:] and (".py" in words[1] or ":" in words[1]):
        return _parser().parse_args(["study", _OWN, *words[2:]], argparse.Namespace(function=words[1]))
    return _parser().parse_args(words)


def _study(args: argparse.Namespace, out: Path) -> str:
    """Run it, and give what is to be printed."""
    options: Json = {"out": out, "overwrite": args.overwrite, "progress": not args.quiet}
    options |= {name: value for name in ("replicates", "seed") if (value := vars(args)[name]) is not None}
    if args.study != _OWN:
        return f"{_STUDIES[args.study][0](args.config, **options)}\nResults are in {out / (args.study + '.csv')}"
    options = arguments_in(args.config) | options
    options |= {} if args.workers is None else {"workers": args.workers}
    result = studies.run(function_in(args.function), **options)
    if not result.table["replicates"].any():
        raise studies.StudyError(
            "Every replicate failed. Mend the function or the config, and run it with --overwrite."
        )
    return f"{result}\nResults are in {out / SUMMARY}; survjax.studies.load opens the folder."


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parsed(list(sys.argv[1:] if argv is None else argv))
    if args.command == "check":
        try:
            return 0 if check(args.jobs, args.workers) else 1
        except KeyboardInterrupt:
            print("survjax: interrupted.", file=sys.stderr)
            return 130
    if args.command == "cache":
        return _cache(args.action == "clear")
    out = args.out or Path("results") / (Path(args.config).stem if args.config else args.study)
    try:
        if args.distributed or args.coordinator or args.processes:
            _join_processes(args)
        elif argv is None:  # a scheduler's time limit then saves what is finished
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        report = _study(args, out)
    except (studies.StudyError, OSError) as error:
        print(f"survjax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("survjax: interrupted. Finished work is saved; run the same command to resume.", file=sys.stderr)
        return 130
    if jax.process_index() == 0:
        print(report)
    return 0


def _cache(clear: bool) -> int:
    if (place := cache.folder()) is None:
        print("SURVJAX_CACHE is off, so no program is kept.")
        return 0
    if problem := cache.problem(place):
        print(f"{place} is not used: {problem}. Make it private (chmod 700), or name another in SURVJAX_CACHE.")
        return 1
    try:
        if clear:
            print(f"Removed {counted(cache.clear(place), 'file')} from {place}.")
        else:
            sizes = [status.st_size for status in cache.entries(place).values()]
            used = f"{sum(sizes) / 2**20:.1f} MB of at most {cache.MAX_BYTES >> 20}"
            print(f"{place}: {counted(len(sizes), 'file')}, {used}.")
    except OSError as error:
        print(f"survjax: cannot clear {place}: {error.strerror}.", file=sys.stderr)
        return 2
    return 0


def _join_processes(args: argparse.Namespace) -> None:
    try:
        processes.join(args.coordinator, args.processes, args.process_id)
    except ValueError as error:
        raise studies.StudyError(
            f"{error} Outside a cluster, give --coordinator, --processes and --process-id."
        ) from error
