"""Runs the demo market for 30 days on PostgreSQL, two replicas and Prometheus, and checks it."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import print_table
from benchmarks.month import story
from benchmarks.month.audit import CHECKER, Findings, audit
from benchmarks.month.operating import Operation
from benchmarks.month.replicas import PATIENCE_SECONDS, Replicas
from gridclear.v1.solve_pb2 import SolveOptions
from tests.deploy.postgres import Postgres

_LONGEST_SECONDS = PATIENCE_SECONDS / 2


def live_through(
    days: list[story.Day], folder: Path, url: str, time_limit_seconds: float, seed: int = 0
) -> Findings:
    """`url` is that of an empty database."""
    eve = days[0].at(story.OPENING, days_before=2)
    with Replicas(folder, url, eve, story.FIRMS) as replicas:
        operation = Operation(replicas, days, seed)
        operation.run(SolveOptions(time_limit_seconds=time_limit_seconds, threads=1, seed=seed))
        return audit(replicas, days, operation.sent)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.month", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the weather, prices and solver")
    parser.add_argument("--time-limit", type=float, default=1.5, help="seconds for each run")
    given, began = parser.parse_args(), time.monotonic()
    if given.seed < 0 or not 0 < given.time_limit <= _LONGEST_SECONDS:
        parser.error(f"give a seed from 0, and a time limit above 0 and up to {_LONGEST_SECONDS:g}")
    if not CHECKER.exists():
        print(f"There is no {CHECKER}, so only gridclear's own audit checks each day.")
    with tempfile.TemporaryDirectory() as name, Postgres() as postgres:
        url = postgres.new_database()
        found = live_through(story.MONTH, Path(name), url, given.time_limit, given.seed)
    row = found.counts | {"faults": len(found.faults), "seconds": round(time.monotonic() - began)}
    print_table("A month of the demo market", " | ".join(row), [row.values()])
    sys.exit("\n".join(found.faults) or 0)


if __name__ == "__main__":
    main()
