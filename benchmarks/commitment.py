"""Unit commitment: within time limits, on default settings, and to a gap of 1% beside peers."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from google.protobuf.json_format import MessageToJson

from benchmarks import pglib, systems
from benchmarks.measuring import Budget, print_table
from benchmarks.racing import Found, Prepare, known_of, our_lap, peer, peer_cell
from gridclear import SolveOptions, read_case

# The case, its time limit, and the gap that ends the run early, if the aim is a proof.
_RUNS = (
    ("uc-kazarlis-10", 5, None),
    ("uc-kazarlis-100", 30, None),
    ("uc-valve-day", 10, None),
    ("uc-rts", 5, None),
    ("uc-rts", 60, 1e-3),
    ("uc-caiso", 10, 3e-4),
    ("uc-ferc", 10, 1e-4),
)
_CASES = tuple(dict.fromkeys(name for name, _, _ in _RUNS))
_PGLIB = {
    "uc-rts": "rts_gmlc/2020-07-06",
    "uc-caiso": "ca/2014-09-01_reserves_3",
    "uc-ferc": "ferc/2015-07-01_hw",
}
_RACE_GAP = 0.01
_COLUMNS = "welfare | above the best known | gap | s | peak MB"


def _cells(budget: Budget, path: Path, known: Found | None, options: SolveOptions) -> list[object]:
    found, seconds, peak_mb = our_lap(budget, path, known, options)
    above = f"{round(found.welfare - known.welfare, 2) + 0:+,.2f}" if known else ""
    return [f"{found.welfare:,.2f}", above, f"{found.gap:.4%}", f"{seconds:.1f}", f"{peak_mb:,}"]


def at_time_limits(budget: Budget) -> None:
    grid = "net-rts-day" if budget.quick else "net-2000-day"

    def row(
        label: str, path: Path, known: Found | None, seconds: float, gap: float | None
    ) -> list[object]:
        limit = budget.seconds(seconds)
        options = SolveOptions(time_limit_seconds=limit, gap_tolerance=gap)
        until = f"{limit:g} s" + (f" or {gap:.2%}" if gap else "")
        return [label, until, *_cells(budget, path, known, options)]

    def rows() -> Iterator[list[object]]:
        for name, seconds, gap in budget.some(_RUNS):
            yield row(f"`{name}`", budget.day(name), known_of(references[name]), seconds, gap)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{grid}.json")
            path.write_text(MessageToJson(systems.with_start_ups(read_case(budget.day(grid)))))
            yield row(f"`{grid}` with made-up start-up data", path, None, 60, 1e-3)

    if references := budget.references("commitment", *_CASES, grid):
        print_table("Unit commitment within a limit", f"case | until | {_COLUMNS}", rows())


def on_default_settings(budget: Budget) -> None:
    def rows() -> Iterator[list[object]]:
        for name in budget.some(_CASES):
            options = SolveOptions(time_limit_seconds=budget.seconds(None))
            yield [
                f"`{name}`",
                *_cells(budget, budget.day(name), known_of(references[name]), options),
            ]

    if references := budget.references("commitment", *_CASES):
        print_table("Unit commitment on default settings", f"case | {_COLUMNS}", rows())


def _race(label: str, prepare: Callable[[str], Prepare], budget: Budget) -> None:
    def rows() -> Iterator[list[object]]:
        for name in budget.some(_PGLIB):
            known = known_of(references[name])
            ours = our_lap(budget, budget.day(name), known, SolveOptions(gap_tolerance=_RACE_GAP))
            yield [
                f"`{name}`",
                ours,
                f"{ours.found.gap:.3%}",
                peer_cell(prepare(name), budget.peer_seconds, ours, known, f"{label} on {name}"),
            ]

    if references := budget.references("commitment", *_PGLIB):
        title = f"Time to a gap of {_RACE_GAP:.0%}, beside {label}"
        print_table(title, f"day | gridclear | its gap then | {label}", rows())


def beside_highs(budget: Budget) -> None:
    def prepare(name: str) -> Prepare:
        return peer("three_binary", read_case(budget.day(name)), _RACE_GAP)

    _race("HiGHS on three binaries", prepare, budget)


def beside_egret(budget: Budget) -> None:
    if (folder := pglib.folder_of(budget)) is None:
        return
    with tempfile.TemporaryDirectory() as scratch:  # here, as a peer that is ended cannot tidy up

        def prepare(name: str) -> Prepare:
            source = folder / f"{_PGLIB[name]}.json.gz"
            return peer("egret_day", source, Path(scratch), _RACE_GAP)

        _race("Egret with HiGHS", prepare, budget)
