"""A valve-point day with a store or a grid, which no peer clears, against the best value known."""

from collections.abc import Iterator

from benchmarks.measuring import Budget, print_table
from benchmarks.racing import Found, known_of
from gridclear import SolveOptions, clear, read_case


def valve_day(name: str, budget: Budget) -> None:
    if not (references := budget.references("network", name)):
        return
    case, known, limit = read_case(budget.day(name)), known_of(references[name]), budget.seconds(10)

    def rows() -> Iterator[list[object]]:
        for solver in ("auto", "bfde"):
            result = clear(case, SolveOptions(solver=solver, threads=2, time_limit_seconds=limit))
            Found(result.welfare, result.welfare_bound).check(known, f"{solver} on {name}")
            yield [
                f"`{solver}`",
                f"{result.welfare:,.2f}",
                f"{result.welfare - known.welfare:+,.2f}",
                f"{result.gap:.3%}",
                f"{result.solve_seconds:.1f}",
            ]

    header = "method | welfare | above the best known | gap | s"
    print_table(f"`{name}` with a limit of {limit:g} s", header, rows())
