"""Prints the tables of docs/benchmarks.md. Run it on an otherwise idle machine."""

import argparse
import math
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    ablation,
    commitment,
    five_minutes,
    grid,
    pglib,
    proofs,
    quality,
    reserves,
    speed,
    storage,
    sweeps,
)
from benchmarks.measuring import Budget
from gridclear.solvers import warm_up

PARTS = {
    "targets": quality.targets,
    "peers": quality.peers,
    "others": quality.other_systems,
    "proofs": proofs.proofs,
    "ablation": ablation.reproduction,
    "ablation-phases": ablation.phases,
    "alone": ablation.alone,
    "sweeps": sweeps.sweeps,
    "days": speed.real_days,
    "growth": speed.growth,
    "five-minute": five_minutes.five_minutes,
    "control": speed.control,
    "storage": storage.storage,
    "grid": grid.grid,
    "reserves": reserves.reserves,
    "commitment": commitment.at_time_limits,
    "commitment-default": commitment.on_default_settings,
    "commitment-pglib": pglib.every_day,
    "commitment-highs": commitment.beside_highs,
    "commitment-egret": commitment.beside_egret,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="the smallest cases, one seed and short limits"
    )
    parser.add_argument(
        "--peer-seconds", type=float, help="when a peer is ended; default 60, or 4 with --quick"
    )
    parser.add_argument(
        "--days", type=Path, default=Path("../shared/cases"), help="folder of the real days"
    )
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if flags.peer_seconds is not None and not 0 < flags.peer_seconds < math.inf:
        parser.error("--peer-seconds must be a number above 0")
    if flags.quick:
        budget = Budget(1, 1, flags.peer_seconds or 4, 20, flags.days, quick=True)
    else:
        budget = Budget(50, 10, flags.peer_seconds or 60, 20_000, flags.days)
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "highspy", "scipy"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {packages}")
    warm_up()
    for part in flags.parts or PARTS:
        PARTS[part](budget)


if __name__ == "__main__":
    main()
