"""What each phase of BF-DE adds, at equal work, and how near `bfde` comes to `auto`."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import mean, stdev

from benchmarks.measuring import Budget, print_table
from gridclear import Case, SolveOptions, clear, read_case

_SEEDS = 30
_QUICK_EVALUATIONS = 200
# Each case with evaluations that take a few seconds at most, and at which its seeds still differ.
_EVALUATIONS = {
    "ded30-valve": 280_000,
    "grid30-day": 60_000,
    "uc-valve-day": 60_000,
    "uc-rts-2020-12-23": 30_000,
}
_PHASE_CASE, _PHASE_EVALUATIONS = "ded30-valve", 80_000
_ALONE_CASES, _ALONE_SECONDS, _ALONE_SEEDS = ("grid30-day", "uc-valve-day"), 10, 3


def _cases(budget: Budget, names: list[str]) -> Iterator[tuple[str, Case]]:
    for name in budget.some(names):
        if not name.startswith("uc-"):
            yield name, read_case(name)
        elif budget.day(name).exists():
            yield name, read_case(budget.day(name))


def _costs(
    budget: Budget, case: Case, evaluations: int, solver: str = "bfde", islands: int = 2, **off: int
) -> list[float]:
    """One for each seed. The work is fixed, so two runs at a time change no result."""

    def cost(seed: int) -> float:
        options = SolveOptions(
            solver=solver,
            seed=seed,
            threads=1,
            islands=islands,
            max_evaluations=_QUICK_EVALUATIONS if budget.quick else evaluations,
            parameters={"branching": 0, **off},
        )
        return -clear(case, options).welfare

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(cost, range(2 if budget.quick else _SEEDS)))


def _error(costs: list[float]) -> float:
    return stdev(costs) / math.sqrt(len(costs))


def _above(costs: list[float], best: float) -> str:
    return f"{mean(costs) - best:,.0f} ± {_error(costs):,.0f}"


def reproduction(budget: Budget) -> None:
    """Without reproduction, one population with all the work may beat two, so both are run."""

    def rows() -> Iterator[list[object]]:
        for name, case in _cases(budget, list(_EVALUATIONS)):
            evaluations = _EVALUATIONS[name]
            with_de = _costs(budget, case, evaluations)
            without = [_costs(budget, case, evaluations, islands=n, reproduction=0) for n in (2, 1)]
            best = min(min(costs) for costs in (with_de, *without))
            rival = min(without, key=mean)
            error = math.hypot(_error(with_de), _error(rival))
            gain = (mean(rival) - mean(with_de)) / error if error else 0.0
            cells = [_above(costs, best) for costs in (with_de, *without)]
            yield [f"`{name}`", f"{evaluations:,}", *cells, f"{gain:+.1f}"]

    header = "case | evaluations | with DE | without | without, one population"
    title = "DE reproduction: mean cost above the best run, with its standard error"
    print_table(title, f"{header} | gain in standard errors", rows())


def phases(budget: Budget) -> None:
    case = read_case(_PHASE_CASE)
    costs = {
        "`auto`": _costs(budget, case, _PHASE_EVALUATIONS, "auto"),
        "`bfde`": _costs(budget, case, _PHASE_EVALUATIONS),
        "`bfde` without chemotaxis": _costs(budget, case, _PHASE_EVALUATIONS, chemotaxis=0),
        "`bfde` without dispersal": _costs(budget, case, _PHASE_EVALUATIONS, dispersal=0),
    }
    best = min(map(min, costs.values()))
    title = f"`{_PHASE_CASE}` with {_PHASE_EVALUATIONS:,} evaluations"
    rows = ([label, _above(own, best)] for label, own in costs.items())
    print_table(title, "method | mean cost above the best run", rows)


def alone(budget: Budget) -> None:
    seconds = budget.seconds(_ALONE_SECONDS)

    def rows() -> Iterator[list[object]]:
        for name, case in _cases(budget, list(_ALONE_CASES)):
            auto, bfde = (
                [
                    clear(case, SolveOptions(solver=own, seed=seed, time_limit_seconds=seconds))
                    for seed in budget.some(range(_ALONE_SEEDS))
                ]
                for own in ("auto", "bfde")
            )
            best = max(result.welfare for result in auto)
            worst = min(bfde, key=lambda result: result.welfare)
            behind = (best - worst.welfare) / abs(best)
            yield [f"`{name}`", f"{best:,.2f}", f"{behind:.4%}", f"{worst.gap:.3%}"]

    header = "case | best welfare of `auto` | the worst of `bfde` is behind by | its gap"
    print_table(f"`bfde` beside `auto` in {seconds:g} s", header, rows())
