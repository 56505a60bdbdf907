"""How near the proofs come: on days with valve points, and on small markets."""

from collections.abc import Iterator
from statistics import median

from benchmarks import systems
from benchmarks.measuring import Budget, print_table
from gridclear import Case, InfeasibleError, SolveOptions, clear, read_case
from tests.solvers.random_markets import random_market
from tests.support import make_case

# Each day's target gap, and the seconds that it has. It then goes on toward the last gap.
_DAYS = {
    "ded5-valve": (2e-3, 30),
    "ded10-valve": (5e-4, 30),
    "ded10-valve-reserve": (5e-4, 30),
    "ded10-valve-loss": (1e-3, 60),
}
_LAST_GAP = 1e-4
_TINY_MARKETS = 100


def proofs(budget: Budget) -> None:
    header = "case | target gap | reached in s | gap within the limit"
    print_table("Days with valve points", header, _days(budget))
    header = "markets | feasible | proven optimal | median s | worst s"
    print_table("Small markets, default settings", header, _small(budget))


def _days(budget: Budget) -> Iterator[list[object]]:
    for name, (target, seconds) in budget.some(_DAYS.items()):
        limit = budget.seconds(seconds)
        options = SolveOptions(gap_tolerance=_LAST_GAP, time_limit_seconds=limit, threads=2)
        result = clear(read_case(name), options)
        within = (
            f"{at.seconds:.1f}"
            for at in result.convergence
            if at.HasField("welfare_bound")
            and at.welfare_bound - at.welfare <= target * -at.welfare
        )
        yield [f"`{name}`", f"{target:.2%}", next(within, "no"), f"{result.gap:.3%} in {limit:g} s"]


def _small(budget: Budget) -> Iterator[list[object]]:
    seeds = budget.some(range(_TINY_MARKETS), 2)
    groups = {
        "random, 5 units, up to 3 periods": [
            make_case(random_market(seed, generators=4)) for seed in seeds
        ],
        **{
            f"one period, {label} units": [
                Case.from_message(change(systems.enlarged(name, copies)))
                for name, copies in sizes
                for change in (
                    systems.with_zones,
                    systems.with_made_up_losses,
                    lambda case: systems.with_made_up_losses(systems.with_zones(case)),
                )
            ]
            for label, sizes in (
                ("up to 40", [("ed3-valve", 2), ("ed13-valve", 3), ("ed40-valve", 1)]),
                ("156 or 160", [("ed13-valve", 12), ("ed40-valve", 4)]),
            )
        },
    }
    for label, cases in budget.some(groups.items()):
        results = []
        for case in cases:
            try:
                results.append(clear(case, SolveOptions(threads=2)))
            except InfeasibleError as error:
                assert error.report.proven, error
        seconds = [result.solve_seconds for result in results]
        proven = sum(result.optimal for result in results)
        yield [label, len(results), proven, f"{median(seconds):.2f}", f"{max(seconds):.2f}"]
