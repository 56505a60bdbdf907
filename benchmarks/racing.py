"""Times gridclear and its peers alike: each once, in a fresh process that can be ended."""

import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from benchmarks.measuring import Budget, peak_mb
from gridclear import SolveOptions, clear, read_case
from gridclear.solvers import warm_up

PROVEN_GAP = 1e-6  # at which a result says `optimal`


class Found(NamedTuple):
    welfare: float
    bound: float

    @property
    def gap(self) -> float:
        return max(self.bound - self.welfare, 0.0) / abs(self.welfare)

    def check(self, other: "Found", what: str) -> None:
        """Two models of one market cannot beat each other's bound."""
        excess = max(self.welfare - other.bound, other.welfare - self.bound)
        if not excess <= PROVEN_GAP * abs(other.welfare):
            raise RuntimeError(f"{what} is wrong: its {self} contradicts {other}")


class Lap(NamedTuple):
    found: Found
    seconds: float
    peak_mb: int

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.peak_mb:,} MB"


# Does what is not timed, such as imports and reading, and returns the work that is.
Prepare = Callable[[], Callable[[], Found]]


def peer(module: str, *arguments: object) -> Prepare:
    """A module of `benchmarks.peers`. Only its own process pays for its imports."""
    return partial(_prepare_peer, module, *arguments)


def _prepare_peer(module: str, *arguments: object) -> Callable[[], Found]:
    work: Callable[[], Found] = import_module(f"benchmarks.peers.{module}").prepare(*arguments)
    return work


def _timed(work: Callable[[], Found]) -> Lap:
    began = time.perf_counter()
    return Lap(work(), time.perf_counter() - began, peak_mb())


def _child(prepare: Prepare, pipe: Connection) -> None:
    work = prepare()
    pipe.send("ready")
    pipe.send(_timed(work))


def lap(prepare: Prepare, limit_seconds: float | None = None) -> Lap | None:
    """None if the work was not done within the limit."""
    spawning = multiprocessing.get_context("spawn")
    ours, theirs = spawning.Pipe(duplex=False)
    process = spawning.Process(target=_child, args=(prepare, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit_seconds) else None
    except EOFError:
        raise RuntimeError("a timed process died; its own error, if any, is above") from None
    finally:
        process.kill()
        process.join()
        ours.close()


def _prepare_gridclear(path: Path, options: SolveOptions) -> Callable[[], Found]:
    case = read_case(path)
    warm_up()

    def work() -> Found:
        result = clear(case, options)
        return Found(result.welfare, result.welfare_bound)

    return work


def our_lap(
    budget: Budget, path: Path, known: Found | None, options: SolveOptions | None = None
) -> Lap:
    """gridclear on two threads, checked against what is known. A quick run stays in process."""
    options = options or SolveOptions()
    options.threads = 2
    prepare = partial(_prepare_gridclear, path, options)
    ours = _timed(prepare()) if budget.quick else lap(prepare)
    assert ours
    if known:
        ours.found.check(known, f"gridclear on {path.name}")
    return ours


def peer_cell(prepare: Prepare, limit_seconds: float, ours: Lap, known: Found, what: str) -> str:
    """A peer's time beside ours. Its answer must agree with what is known."""
    theirs = lap(prepare, limit_seconds)
    if theirs is None:
        return f"over {limit_seconds:g} s (over {limit_seconds / ours.seconds:.1f} × our time)"
    theirs.found.check(known, what)
    return f"{theirs} ({theirs.seconds / ours.seconds:.1f} × our time)"


def known_of(reference: dict[str, float]) -> Found:
    """A reference without a bound is a proven optimum."""
    return Found(reference["best_welfare"], reference.get("bound", reference["best_welfare"]))
