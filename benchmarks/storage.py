"""Stores: a real day beside a bare MILP, and a valve-point day."""

from collections.abc import Iterator

from benchmarks.measuring import Budget, print_table
from benchmarks.racing import known_of, our_lap, peer, peer_cell
from benchmarks.valves import valve_day
from gridclear import read_case

_DAYS = ("storage-omie-day", "storage-omie-paid")


def storage(budget: Budget) -> None:
    def rows() -> Iterator[list[object]]:
        for name in budget.some(_DAYS):
            path, known = budget.day(name), known_of(references[name])
            ours, highs = our_lap(budget, path, known), peer("plain", read_case(path))
            yield [
                f"`{name}`",
                f"{ours.found.welfare:,.2f}",
                f"{ours.found.gap:.0e}",
                ours,
                peer_cell(highs, budget.peer_seconds, ours, known, f"HiGHS on {name}"),
            ]

    if references := budget.references("network", *_DAYS):
        print_table("Storage", "day | welfare | gap | gridclear | bare HiGHS MILP", rows())
    valve_day("storage-valve-day", budget)
