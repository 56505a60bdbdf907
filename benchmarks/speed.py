"""How quick and how large: real days, growth, threads, and how soon a run obeys."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median

from benchmarks import five_minutes, systems
from benchmarks.measuring import Budget, in_fresh_process, print_table
from gridclear import Case, SolveOptions, TimeLimitError, clear, read_case
from gridclear.solvers import CancelledError, warm_up
from gridclear.v1.solve_pb2 import STAGE_SEARCH

_DAYS = ("caiso-day", "ferc-day", "omie-2025-06-21")
_SIZES = ((100, 24), (300, 24), (1000, 24), (100, 96), (100, 288))  # units and periods
_COMMAND = str(Path(sys.executable).with_name("gridclear"))


def _timed(case: Case, options: SolveOptions | None = None) -> tuple[float, float, float]:
    began = time.perf_counter()
    result = clear(case, options)
    return result.welfare, time.perf_counter() - began, result.gap


def _clear_file(path: Path) -> None:
    clear(read_case(path))


def real_days(budget: Budget) -> None:
    from benchmarks.peers import linear, pypsa_day

    def with_pypsa(case: Case) -> tuple[float, float]:
        solve, began = pypsa_day.prepare(case), time.perf_counter()
        return solve().welfare, time.perf_counter() - began

    paths = budget.some(path for path in map(budget.day, _DAYS) if path.exists())
    if not paths:
        print(f"\nThe real days are left out: {budget.days} does not hold them.")
        return

    def convex() -> Iterator[list[object]]:
        for path in paths:
            case = read_case(path)
            tools: list[Callable[[Case], tuple[float, ...]]] = [
                _timed,
                linear.bare_highs,
                with_pypsa,
            ]
            runs = [
                [tool(case) for _ in budget.some(range(count))]
                for tool, count in zip(tools, (9, 9, 3), strict=True)
            ]
            ours, highs, pypsa = (median(run[1] for run in own) for own in runs)
            differs = max(abs(own[0][0] / runs[0][0][0] - 1) for own in runs)
            yield [
                f"`{path.name.split('.')[0]}`",
                f"{ours:.3f}",
                f"{highs:.3f} (we take {ours / highs:.1f} ×)",
                f"{pypsa:.2f} ({pypsa / ours:.0f} × ours)",
                f"{differs:.0e}",
                in_fresh_process(_clear_file, path)[1],
            ]

    def bent() -> Iterator[list[object]]:
        for path in paths:
            for label, bend in (
                ("10 valve units", systems.with_valve_units),
                ("losses on 100 units", systems.with_losses),
            ):
                options = SolveOptions(time_limit_seconds=budget.seconds(None))
                _, seconds, gap = _timed(Case.from_message(bend(read_case(path))), options)
                yield [f"`{path.name.split('.')[0]}` with {label}", f"{gap:.1e}", f"{seconds:.1f}"]

    print_table(
        "Real days",
        "day | gridclear s | bare HiGHS s | PyPSA s | welfare differs by | peak MB",
        convex(),
    )
    print_table("Real days made non-convex, default settings", "day | gap | s", bent())


def _to_small_gap(units: int, periods: int) -> float:
    case = Case.from_message(systems.enlarged("ded10-valve", units // 10, periods=periods))
    warm_up()
    runs = [_timed(case, SolveOptions(gap_tolerance=0.002, seed=seed)) for seed in range(3)]
    assert all(gap <= 0.002 for _, _, gap in runs)
    return median(seconds for _, seconds, _ in runs)


def growth(budget: Budget) -> None:
    def rows() -> Iterator[list[object]]:
        for units, periods in budget.some(_SIZES):
            seconds, peak_mb = in_fresh_process(_to_small_gap, units, periods)
            yield [
                units,
                periods,
                f"{seconds:.2f}",
                f"{1e6 * seconds / units / periods:.0f}",
                peak_mb,
            ]

    print_table(
        "Growth: time to a gap of 0.2%",
        "units | periods | s | µs a unit and period | peak MB",
        rows(),
    )


def _search_seconds(case: Case, threads: int, evaluations: int) -> float:
    result = clear(case, SolveOptions(threads=threads, max_evaluations=evaluations))
    return next(t.seconds for t in result.stage_times if t.stage == STAGE_SEARCH)


def _cancel_seconds(case: Case, after_seconds: float) -> float:
    cancel = threading.Event()
    threading.Timer(after_seconds, cancel.set).start()
    began = time.perf_counter()
    with suppress(CancelledError):
        clear(case, SolveOptions(time_limit_seconds=60), cancel=cancel)
    return time.perf_counter() - began - after_seconds


def _process_seconds(*arguments: str, **environment: str) -> float:
    began = time.perf_counter()
    subprocess.run(
        [_COMMAND, *arguments], env=os.environ | environment, check=True, capture_output=True
    )
    return time.perf_counter() - began


def _interrupt_seconds() -> float:
    command = [_COMMAND, "clear", "ded100-valve", "--time-limit", "60"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        time.sleep(4)
        began = time.perf_counter()
        process.send_signal(signal.SIGINT)
    return time.perf_counter() - began


def _strict_limits(budget: Budget, large: Case) -> Iterator[list[object]]:
    cases = {"500 valve-point units": large}
    if not budget.quick and all(budget.day(name).exists() for name in ("ferc-day", "uc-ferc")):
        day = five_minutes.ferc_day(budget.day("ferc-day"), interpolated=True)
        cases["`ferc-day` in five-minute periods"] = day
        cases["`uc-ferc`"] = read_case(budget.day("uc-ferc"))
    for label, case in cases.items():
        limits, late, ends = budget.some((0.1, 0.5, 1.0, 2.0, 4.0)), 0.0, []
        for seconds in limits:
            options = SolveOptions(time_limit_seconds=seconds, strict_time_limit=True)
            began = time.perf_counter()
            try:
                result = clear(case, options)
                ends.append(f"{result.gap:.1%}" if result.HasField("gap") else "no bound")
            except TimeLimitError:
                ends.append("no schedule")
            late = max(late, time.perf_counter() - began - seconds)
        shown = ", ".join(f"{seconds:g}" for seconds in limits)
        yield [
            f"End after a strict limit of {shown} s, {label}: the worst, and the gaps",
            f"{late:.2f} s; {', '.join(ends)}",
        ]


def control(budget: Budget) -> None:
    def rows() -> Iterator[list[object]]:
        medium = read_case("ded30-valve")
        cases = [
            read_case("ded10-valve-loss"),
            medium,
            Case.from_message(systems.enlarged("ded10-valve", 50)),
        ]
        work = 10_000 if budget.quick else 150_000
        speed_up = median(
            _search_seconds(medium, 1, work) / _search_seconds(medium, 2, work)
            for _ in budget.some(range(3))
        )
        yield ["Search on two threads against one, `ded30-valve`", f"{speed_up:.2f} ×"]
        moments = budget.some((case, seconds) for case in cases for seconds in (0.3, 0.7, 2.0))
        late = max(_timed(case, SolveOptions(time_limit_seconds=s))[1] - s for case, s in moments)
        yield [
            f"Result after the time limit, worst of {len(moments)} on up to 500 units",
            f"{late:.2f} s",
        ]
        yield [
            f"End after a cancel, worst of the same {len(moments)}",
            f"{max(_cancel_seconds(*moment) for moment in moments):.2f} s",
        ]
        yield from _strict_limits(budget, cases[-1])
        yield ["End of the process after Ctrl-C", f"{_interrupt_seconds():.2f} s"]
        whole = median(_process_seconds("clear", "ed3-valve") for _ in budget.some(range(5)))
        yield ["`gridclear clear ed3-valve`, whole process", f"{whole:.2f} s"]
        if budget.quick:  # a compile would take longer than all the rest
            return
        with tempfile.TemporaryDirectory() as empty:
            yield [
                "The same with the first compile",
                f"{_process_seconds('clear', 'ed3-valve', NUMBA_CACHE_DIR=empty):.0f} s",
            ]

    print_table("Control", "measure | figure", rows())
