"""Prints the tables of docs/benchmarks.md. Run it on an otherwise idle machine."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks import quality, speed, sweeps
from benchmarks.measuring import Budget
from gridclear.solvers import warm_up

PARTS = {
    "targets": quality.targets,
    "peers": quality.peers,
    "others": quality.other_systems,
    "ablation": quality.ablation,
    "sweeps": sweeps.sweeps,
    "days": speed.real_days,
    "growth": speed.growth,
    "control": speed.control,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="one seed, and two seconds for each peer"
    )
    parser.add_argument(
        "--days", type=Path, default=Path("../shared/cases"), help="folder of the real days"
    )
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    budget = Budget(*((1, 1, 2, 100) if flags.quick else (50, 10, 20, 20_000)), flags.days)
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "highspy", "scipy"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {packages}")
    warm_up()
    for part in flags.parts or PARTS:
        PARTS[part](budget)


if __name__ == "__main__":
    main()
