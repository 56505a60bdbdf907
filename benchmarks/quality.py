"""How good the schedules are: against the targets, and against peers."""

from collections.abc import Iterator
from statistics import median

from benchmarks import systems
from benchmarks.measuring import REFERENCES, Budget, print_table
from gridclear import Case, Result, SolveOptions, clear, read_case

_SCIP_SECONDS = 20  # at most, as it has 22 cases


def _runs(case: Case, seeds: int, solver: str, seconds: float | None) -> list[Result]:
    return [
        clear(
            case,
            SolveOptions(solver=solver, seed=seed, threads=2, time_limit_seconds=seconds),
        )
        for seed in range(seeds)
    ]


def targets(budget: Budget) -> None:
    def rows() -> Iterator[list[object]]:
        for name, known in budget.some(REFERENCES.items(), 3):
            case, limit = read_case(name), known.get("time_limit")
            seeds = budget.static_seeds if case.periods == 1 else budget.dynamic_seeds
            auto, bfde = (_runs(case, seeds, solver, limit) for solver in ("auto", "bfde"))
            yield [
                f"`{name}`",
                f"{known['target_welfare']:,.2f}",
                *(f"{pick(r.welfare for r in auto):,.2f}" for pick in (max, min)),
                *(
                    f"{sum(r.welfare >= known['target_welfare'] for r in runs)}/{seeds}"
                    for runs in (auto, bfde)
                ),
                f"{max(r.gap for r in auto):.1e}",
                f"{known['target_gap']:.1e}" if "target_gap" in known else "",
                f"{median(r.solve_seconds for r in auto):.2f}" + (" (limit)" if limit else ""),
            ]

    header = "case | target | best | worst | `auto` reaches | `bfde` reaches"
    header += " | worst gap | gap target | median s"
    print_table("Welfare against the targets", header, rows())


def peers(budget: Budget) -> None:
    from benchmarks.peers import scip, scipy_de

    seconds = min(budget.peer_seconds, _SCIP_SECONDS)

    def rows() -> Iterator[list[object]]:
        for name, known in budget.some(REFERENCES.items()):
            case = read_case(name)
            [ours] = _runs(case, 1, "auto", None)

            def behind(welfare: float | None, ours: Result = ours) -> str:
                return (
                    "none found"
                    if welfare is None
                    else f"{round(ours.welfare - welfare, 2) + 0:,.2f}"
                )

            theirs, paper = scip.solve(case, seconds), known.get("published", {})
            yield [
                f"`{name}`",
                f"{ours.welfare:,.2f} in {ours.solve_seconds:.2f} s" + ", proven" * ours.optimal,
                f"{behind(theirs.welfare)} in {theirs.seconds:.2f} s",
                behind(scipy_de.solve(case, seconds / 4)) if case.periods == 1 else "",
                f"{behind(paper['welfare'])} in {paper['seconds']:g} s"
                if "seconds" in paper
                else "",
            ]

    header = "case | gridclear, default | SCIP behind by"
    header += f" | SciPy DE behind by, in {seconds / 4:g} s | best paper behind by"
    print_table("Beside SCIP, SciPy and the papers", header, rows())


def other_systems(budget: Budget) -> None:
    capped = read_case("deed10-emission").to_message()
    capped.emission_cap = 300_000
    cases = {
        "160 units, a tenth with valves or zones, one period": systems.with_zones(
            systems.smoothed(systems.enlarged("ed40-valve", 4), 0.9), 0.1
        ),
        "480 valve units, one period": systems.enlarged("ed40-valve", 12),
        "10 valve units with losses and a cap, 24 periods": capped,
        "50 valve units with zones and reserve, 24 periods": systems.with_zones(
            systems.enlarged("ded10-valve-reserve", 5)
        ),
        "500 valve units, 24 periods": systems.enlarged("ded10-valve", 50),
    }

    def rows() -> Iterator[list[object]]:
        for label, message in budget.some(cases.items()):
            runs = _runs(Case.from_message(message), min(budget.dynamic_seeds, 3), "auto", None)
            yield [
                label,
                f"{max(r.gap for r in runs):.1e}",
                f"{median(r.solve_seconds for r in runs):.2f}",
            ]

    print_table("Other systems, default settings", "system | worst gap | median s", rows())
