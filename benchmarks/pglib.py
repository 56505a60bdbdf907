"""All the pglib-uc days at hand, so that no figure comes from a favourite one.

Each also runs as copies whose numbers are rounded, so that no figure comes from luck either.
"""

import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import systems
from benchmarks.measuring import Budget, in_fresh_process, print_table
from gridclear import Case, Result, SolveOptions, clear, read_case
from gridclear.solvers import warm_up

_SECONDS = {"rts_gmlc": 20, "ca": 10, "ferc": 10}
_DIGITS = (12, 11, 10)  # of the copies
# The first three are optima, from a public re-implementation of Knueven, Ostrowski and Watson
# (2020) on Gurobi. The others are the best that were known before this search.
_BEST_KNOWN_COSTS = {
    "2020-01-27": 1_230_475.37,
    "2020-03-05": 2_509_713.53,
    "2020-12-23": 2_707_458.25,
    "2020-07-06": 3_729_194.92,
    "2020-11-25": 967_295.0,
}


def folder_of(budget: Budget) -> Path | None:
    folder = budget.days.parent / "samples" / "pglib-uc"
    if not folder.exists():
        print(f"\nA table is left out: there is no {folder}.")
        return None
    return folder


def _cleared(case: Case, seconds: float | None) -> tuple[Result, float]:
    """Also how many cores it kept busy."""
    began, cpu_began = time.perf_counter(), time.process_time()
    result = clear(case, SolveOptions(threads=2, time_limit_seconds=seconds))
    return result, (time.process_time() - cpu_began) / (time.perf_counter() - began)


def _cells(budget: Budget, path: Path) -> list[object]:
    warm_up()
    case = read_case(path)
    seconds = budget.seconds(_SECONDS[path.parent.name])
    first, cores = _cleared(case, seconds)
    copies = (Case.from_message(systems.rounded(case, digits)) for digits in budget.some(_DIGITS))
    results = [first, *(_cleared(copy, seconds)[0] for copy in copies)]
    default = _cleared(case, budget.seconds(None))[0]
    known = _BEST_KNOWN_COSTS.get(path.name.removesuffix(".json.gz"))
    worst_cost = max(-result.welfare for result in results)
    return [
        f"{seconds:g}",
        f"{-first.welfare:,.2f}",
        f"{round(worst_cost / known - 1, 5) + 0:+.3%}" if known else "",
        f"{max(result.gap for result in results):.3%}",
        f"{cores:.1f}",
        f"{default.gap:.3%} in {default.solve_seconds:.0f} s",
    ]


def every_day(budget: Budget) -> None:
    def rows(folder: Path) -> Iterator[list[object]]:
        for path in budget.some(sorted(folder.glob("*/*.json.gz"), reverse=True)):
            cells, peak_mb = in_fresh_process(_cells, budget, path)
            yield [f"`{path.parent.name}/{path.name.removesuffix('.json.gz')}`", *cells, peak_mb]

    if folder := folder_of(budget):
        header = "day | limit, s | cost | worst above the best known | worst gap | cores busy"
        print_table("pglib-uc", f"{header} | default settings | peak MB", rows(folder))
