"""Prints the tables of docs/papers.md: `python -m benchmarks.papers [--runs N] [TABLE ...]`."""

import argparse
from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

from gridclear import SolveOptions, read_case
from gridclear.solvers import compare
from gridclear.solvers.studies.comparison import Summary

AUTO_RUNS = 10
AIM = 0.001
COLUMNS = (
    *("case", "method", "printed best", "printed mean", "our best", "our mean", "evaluations"),
    *("largest repair, MW", "behind the print", "`auto` best", "`auto` mean", "bound"),
)


class Printed(NamedTuple):
    case: str
    solver: str
    best: float | None = None
    mean: float | None = None
    parameters: Mapping[str, float] = MappingProxyType({})


_BY_CR = dict.fromkeys((k / 10 for k in range(1, 10)), 8234.071) | {0.1: 8250.524, 0.8: 8250.071}
_BY_F = {1: 8251.72, 1.1: 8234.217, 1.2: 8242.16, 2: 8242.16}
TABLES = {
    "amiri": [
        Printed("bid6-low", "bfde-classic", 3245.89, 3243.2),
        Printed("bid6-medium", "bfde-classic", 12057.35),
        Printed("bid6-high", "bfde-classic", 14716.90, 14708.2),
        Printed("bid10-high", "bfde-classic", 339483.49, 330960),
    ],
    "biswas": [
        Printed("ed6-zones", "cde", 15444.1564, 15444.7815),
        Printed("ed13-valve-e150", "cde", 17960.3966, 17960.6258),
        Printed("ed15-zones", "cde"),
        Printed("ed40-valve", "cde"),
    ],
    "three-unit": [
        *(Printed("ed3-valve", "de", best, None, {"cr": cr}) for cr, best in _BY_CR.items()),
        *(Printed("ed3-valve", "de", best, None, {"f": f}) for f, best in _BY_F.items()),
    ],
    "saber": [
        Printed("ed6-zones", "bft", 15455.65, 15466.30),
        Printed("ed6-zones", "bft-pso", 15439.45, 15439.86),
    ],
    "adarsh": [
        Printed("ed6-zones", "cba", 15450.2381, 15454.76),
        Printed("ed13-valve", "cba", 17963.8339, 17965.4889),
        Printed("ed20-loss", "cba", 62456.6328, 62456.6348),
        Printed("ed40-valve", "cba", 121412.5468, 121418.9826, {"iterations": 500}),
        Printed("ed160-multifuel", "cba", 10002.8596, 10006.3251, {"iterations": 500}),
    ],
}
TABLES["adarsh-repaired"] = [row._replace(solver="cba-repaired") for row in TABLES["adarsh"]]


def measure(case: str, options: SolveOptions, runs: int) -> Summary:
    return compare({case: read_case(case)}, {options.solver: options}, runs=runs).rows[0]


@cache
def auto(case: str) -> Summary:
    return measure(case, SolveOptions(solver="auto"), AUTO_RUNS)


def money(value: float | None) -> str:
    return "–" if value is None else f"{value:,.2f}"


def behind(printed: float | None, ours: Summary) -> str:
    """By what share our best is worse than the printed one."""
    if printed is None or ours.best is None:
        return "–"
    sign = 1 if ours.objective == "cost" else -1
    share = sign * (ours.best / printed - 1)
    text = f"{round(share, 5) + 0.0:.3%}"
    if ours.bound is not None and sign * (ours.bound - printed) > 0.01:
        return f"{text}, out of reach"
    return text + ", **a miss**" * (share > AIM)


def cells(printed: Printed, runs: int) -> list[str]:
    options = SolveOptions(solver=printed.solver, parameters=printed.parameters)
    ours, default = measure(printed.case, options, runs), auto(printed.case)
    label = ":".join([printed.solver, *(f"{k}={v:g}" for k, v in printed.parameters.items())])
    feasible = f" ({ours.feasible_share:.0%} feasible)" * (ours.feasible_share < 1)
    return [
        f"`{printed.case}`",
        f"`{label}`{feasible}",
        *map(money, (printed.best, printed.mean, ours.best, ours.mean)),
        f"{ours.mean_evaluations:,.0f}",
        f"{ours.largest_repair_mw or 0:.3f}",
        behind(printed.best, ours),
        *map(money, (default.best, default.mean, ours.bound)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--runs", type=int, default=50)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)!r}")
    for name in arguments.tables or TABLES:
        print(f"\n{name}\n\n| {' | '.join(COLUMNS)} |\n|{' --- |' * 2}{' ---: |' * 10}")
        for printed in TABLES[name]:
            print(f"| {' | '.join(cells(printed, arguments.runs))} |", flush=True)


if __name__ == "__main__":
    main()
