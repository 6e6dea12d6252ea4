"""The coverage of every interval, and the level of every test, that is not simply R's.

    python -m experiments.coverage [FAMILY ...] [--designs NAME ...] [--replicates N] [--tuning] [--out CSV]

It prints the table of docs/coverage.md.
"""

import argparse
import multiprocessing
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from experiments.coverage.cells import FAMILIES, KEYS, lowest, simulate_task, wide_table
from experiments.coverage.designs import REPORTED, TUNING
from survjax.machine import cpu_count


def main() -> None:
    """Run the chosen cells, and merge them into the CSV if there is one."""
    parser = argparse.ArgumentParser(prog="python -m experiments.coverage", description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"from {', '.join(FAMILIES)}; by default all")
    parser.add_argument("--designs", nargs="+", choices=[*REPORTED, *TUNING], metavar="NAME")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--tuning", action="store_true", help="use the designs on which constants are chosen")
    parser.add_argument("--out", type=Path, help="a CSV with a row for each interval and design")
    args = parser.parse_args()
    if unknown := set(args.families) - set(FAMILIES):
        parser.error(f"no family {', '.join(unknown)}")
    names = args.designs or (TUNING if args.tuning else REPORTED)
    tasks = [(family, name, args.replicates) for family in args.families or FAMILIES for name in names]
    parts = [pd.read_csv(args.out)] if args.out and args.out.exists() else []
    with multiprocessing.get_context("spawn").Pool(min(cpu_count(), len(tasks))) as pool:
        for part in tqdm(pool.imap(simulate_task, tasks), total=len(tasks), unit=" cells"):
            parts.append(part)
            table = pd.concat(parts).drop_duplicates(KEYS, keep="last")
            if args.out:
                table.round(1).to_csv(args.out, index=False)
    print(wide_table(table))
    if len(short := lowest(table)):
        print(f"\nUnder 90% with no warning:\n{short.round(1).to_string(index=False)}")


if __name__ == "__main__":
    main()
