"""Days in five-minute periods, as real-time markets use."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks import systems
from benchmarks.measuring import Budget, in_fresh_process, print_table
from gridclear import Case, Result, SolveOptions, clear, read_case

_PARTS = 12  # of an hour
_VALVE_DAYS = ("ded5-valve", "ded10-valve", "ded10-valve-loss", "ded30-valve")


def ferc_day(path: Path, *, interpolated: bool, parts: int = _PARTS) -> Case:
    """Without its initial outputs, from which five minutes of ramp cannot reach the first load."""
    case = systems.in_shorter_periods(read_case(path), parts, interpolated=interpolated)
    for generator in case.generators:
        generator.ClearField("initial_mw")
    return Case.from_message(case)


def _timed(case: Case) -> tuple[float, Result]:
    began = time.process_time()
    result = clear(case, SolveOptions(threads=1))
    return time.process_time() - began, result


def _convex(path: Path, parts: int, interpolated: bool) -> tuple[int, float, float, float]:
    """The periods, the seconds in hours and in parts of them, and the gap."""
    day, cut = read_case(path), ferc_day(path, interpolated=interpolated, parts=parts)
    hourly = median(_timed(day)[0] for _ in range(5))
    seconds, result = _timed(cut)
    return cut.periods, hourly, seconds, result.gap


def five_minutes(budget: Budget) -> None:
    path, parts = budget.day("ferc-day"), 2 if budget.quick else _PARTS

    def convex() -> Iterator[list[object]]:
        for demand in budget.some(("interpolated", "repeated")):
            run = in_fresh_process(_convex, path, parts, demand == "interpolated")
            (periods, hourly, seconds, gap), peak_mb = run
            times = f"{seconds / hourly:.0f} × {hourly:.2f}"
            yield [demand, periods, f"{seconds:.1f}", times, peak_mb, f"{gap:.0e}"]

    def valves() -> Iterator[list[object]]:
        for name in budget.some(_VALVE_DAYS):
            message = systems.in_shorter_periods(read_case(name), parts, interpolated=True)
            began = time.perf_counter()
            result = clear(Case.from_message(message))
            seconds = time.perf_counter() - began
            converged = not any("prices" in note for note in result.notes)
            row = message.periods, f"{seconds:.1f}", f"{result.gap:.2%}"
            yield [f"`{name}`", *row, "yes" if converged else "no"]

    if path.exists():
        header = "demand | periods | CPU s | against 48 periods | peak MB | gap"
        print_table("`ferc-day` in five-minute periods", header, convex())
    else:
        print(f"\nA table is left out: there is no {path}.")
    header = "day | periods | s | gap | prices converged"
    print_table("Valve-point days in five-minute periods, default settings", header, valves())
