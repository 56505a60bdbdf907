"""Reserve products: RTS-GMLC days beside the same model in bare HiGHS, and a valve-point day."""

from collections.abc import Iterator

from benchmarks.measuring import Budget, print_table
from benchmarks.racing import PROVEN_GAP, known_of, our_lap, peer, peer_cell
from gridclear import SolveOptions, read_case

_NEAR_GAP = 0.003
# Each day with the gap at which both tools stop.
_GAPS = {
    "res-rts-fixed": PROVEN_GAP,
    "res-rts-fixed-october": PROVEN_GAP,
    "res-rts-starts": _NEAR_GAP,
    "res-rts-starts-june": _NEAR_GAP,
}
_TIMED_DAYS = ("res-valve-day", "res-rts-starts", "res-rts-starts-june")
_SECONDS, _SEEDS = 10, 3


def reserves(budget: Budget) -> None:
    def to_a_gap() -> Iterator[list[object]]:
        for name in budget.some(_GAPS):
            path, known, gap = budget.day(name), known_of(references[name]), _GAPS[name]
            ours = our_lap(budget, path, known, SolveOptions(gap_tolerance=gap))
            highs = peer("reserves", read_case(path), gap)
            theirs = peer_cell(highs, budget.peer_seconds, ours, known, f"HiGHS on {name}")
            yield [f"`{name}`", f"{ours.found.welfare:,.2f}", f"{ours.found.gap:.3%}", ours, theirs]

    def timed() -> Iterator[list[object]]:
        for name in budget.some(_TIMED_DAYS):
            known, seconds = known_of(references[name]), budget.seconds(_SECONDS)
            runs = (
                SolveOptions(seed=seed, time_limit_seconds=seconds)
                for seed in budget.some(range(_SEEDS))
            )
            found = [our_lap(budget, budget.day(name), known, options).found for options in runs]
            above = min(own.welfare for own in found) - known.welfare
            yield [f"`{name}`", f"{above:+,.2f}", f"{max(own.gap for own in found):.3%}"]

    if references := budget.references("reserves", *_GAPS, *_TIMED_DAYS):
        print_table("Reserve products", "day | welfare | gap | gridclear | bare HiGHS", to_a_gap())
        header = "day | worst above the best known | worst gap"
        print_table(f"Reserve products in {_SECONDS} s, on {_SEEDS} seeds", header, timed())
