"""Check survjax on a GPU, and time Table 2 and the main batches there and on all the CPU's cores.

    python -m experiments.gpu [JOB ...] [--scale S] [--minutes M] [--out FOLDER]

It runs from a clone, and installs nothing. With no card it runs small on the CPU. docs/devices.md explains its table.
"""

import argparse
import math
import os
import shutil
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.gpu.jobs import JOBS
from experiments.gpu.schedule import Schedule
from experiments.gpu.table import Table, hardware
from experiments.gpu.worker import Failure, Run, Worker, describe
from survjax.check.running import no_devices
from survjax.machine import cpu_count, memory_bytes

NAMES = ("check", *JOBS, "scaling")
_MOST_TOGETHER, _HOST_BYTES_EACH, _CHECK_CARD_BYTES_EACH = 5, 2**34, 2**31
_SMALLEST_SHARE = 0.25  # of a job's small size; less would leave some fits with no answer


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"give a positive number, not {text}.")
    return float(text)


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default all of: {', '.join(NAMES)}")
    parser.add_argument("--scale", type=_positive, default=1.0, help="multiply the sizes, as by 0.1 for a small card")
    parser.add_argument(
        "--minutes", type=_positive, default=7.75, help="the limit of all, and three times that of one step (7.75)"
    )
    parser.add_argument("--out", type=Path, default=Path("results/gpu"), help="the folder for the table (results/gpu)")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.jobs if name not in NAMES]:
        parser.error(f"there is no job {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    return args


def find_card() -> dict[str, str | int] | None:
    """JAX's default device, unless that is the CPU. A worker looks, so that this process holds none of the card."""
    worker = Worker(describe)
    worker.wait(time.monotonic() + 60)
    worker.stop()
    return None if (device := worker.result())["platform"] == "cpu" else device


def core_sets() -> list[tuple[int, ...]]:
    """1, 2, 4, ... cores, and all that this process can keep busy."""
    cores = sorted(os.sched_getaffinity(0))[: cpu_count()]
    counts = [2**power for power in range((len(cores) - 1).bit_length())]
    # Sets that lie apart get their first calls over with sooner.
    return [tuple(cores[-2 * count :][:count]) for count in counts] + [tuple(cores)]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the chosen jobs. Returns 1 if any failed or differs, and 2 if none could start."""
    args, started = _arguments(argv), time.monotonic()
    chosen = args.jobs or NAMES
    try:
        card = find_card()
    except Failure as failure:
        print(no_devices(str(failure)), file=sys.stderr)
        return 2
    together = max(min(cpu_count() // 3, memory_bytes() // _HOST_BYTES_EACH, _MOST_TOGETHER), 1)
    note = "Speed-up and difference are against the same job on all the CPU's cores, in float64."
    note += " In the rows that have no first call, they are against one core." if "scaling" in chosen else ""
    note += f" The card made the first calls of {together} jobs at a time." if card and together > 1 else ""
    title = f"{card['name']}, of which JAX may use {card['bytes'] / 2**30:.0f} GB" if card else "none"
    try:
        table = Table(args.out / "-".join(["gpu", *args.jobs]), hardware(title), note)
    except OSError as error:
        print(f"Cannot write to {args.out}: {error.strerror}. Name another folder with --out.", file=sys.stderr)
        return 2
    print(table.caption, flush=True)
    if not card:
        advice = " There is an NVIDIA driver: check JAX_PLATFORMS, and that JAX's plugin suits its version of CUDA."
        print(f"JAX sees no card, so the jobs run small, on the CPU.{advice * bool(shutil.which('nvidia-smi'))}")

    def size(name: str, with_card: int) -> int:
        small = JOBS[name].small
        return round(max((with_card if card else small) * args.scale, small * _SMALLEST_SHARE))

    schedule, verdict = Schedule(table, started, args.minutes * 60), None
    if "check" in chosen:
        print(flush=True)
        verdict = schedule.check(max(min(cpu_count(), card["bytes"] // _CHECK_CARD_BYTES_EACH if card else 8), 1))
    print(f"\n{table.heading}", flush=True)
    if verdict:
        table.add(job="check", work="survjax check", verdict=verdict)
    runs = [Run(name, size(name, job.full)) for name, job in JOBS.items() if name in chosen]
    for wave in (runs[low : low + together] for low in range(0, len(runs), together)):
        there = [run._replace(card=card["platform"]) for run in wave] if card else wave
        single = [run._replace(precision="float32") for run in there if JOBS[run.job].float32]
        schedule.wave(*((wave, there + single) if card else (wave + single, [])))
    if "scaling" in chosen and not hasattr(os, "sched_getaffinity"):
        print("This system cannot keep a process to some of its cores, so the scaling is left out.")
    elif "scaling" in chosen:
        for name, job in JOBS.items():
            if job.scaling:
                schedule.wave([], [Run(name, size(name, job.scaling), cores=cores) for cores in core_sets()])
    faults = sum(row["verdict"] != "ok" for row in table.rows)
    print(f"\n{note}\n{len(table.rows) - faults} passed and {faults} did not, in {time.monotonic() - started:.0f} s.")
    print(f"The table is in {table.stem}.csv and {table.stem}.md.")
    return 1 if faults else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the workers are stopped too
    try:
        raise SystemExit(main())
    except KeyboardInterrupt:
        raise SystemExit("Interrupted. The table has the rows that had ended.") from None
