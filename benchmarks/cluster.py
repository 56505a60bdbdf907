"""One Dask worker against two, beside this process alone: `python -m benchmarks.cluster`.

Each row does a fixed amount of work, and must give the same answer in every column.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Self

from benchmarks.measuring import print_table
from benchmarks.serving import free_address
from gridclear.market import read_case
from gridclear.service.cluster.executor import ClusterExecutor
from gridclear.service.cluster.pool import ClusterPool
from gridclear.solvers import clear, compare, warm_up
from gridclear.v1.solve_pb2 import SolveOptions


class LoopbackCluster:
    """A scheduler and single-threaded workers, each a process that nothing starts again."""

    def __init__(self, folder: Path, tls: Mapping[str, str] | None = None) -> None:
        """`tls` holds the variables that name Dask's certificates."""
        self._folder, self._tls = folder, tls or {}
        self._scheme = "tls" if tls else "tcp"
        self.address = f"{self._scheme}://{free_address()}"
        self.workers: dict[str, subprocess.Popen[bytes]] = {}
        self.start_scheduler()

    def start_scheduler(self) -> None:
        self.scheduler = self._start("scheduler", "--port", self.address.rpartition(":")[2])

    def add_workers(self, count: int) -> None:
        """Returns once they have joined."""
        for _ in range(count):
            port = free_address().rpartition(":")[2]
            flags = "--worker-port", port, "--nthreads", "1", "--no-nanny"
            process = self._start("worker", self.address, *flags)
            self.workers[f"{self._scheme}://127.0.0.1:{port}"] = process
        log, deadline = self._folder / "dask.log", time.monotonic() + 120
        while log.read_text().count("Registered to:") < len(self.workers):
            if time.monotonic() > deadline:
                raise RuntimeError(f"the workers did not join:\n{log.read_text()}")
            time.sleep(0.1)

    def _start(self, *words: str) -> subprocess.Popen[bytes]:
        command = [
            *(sys.executable, "-m", "dask", *words, "--protocol", self._scheme),
            *("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ]
        variables = {**os.environ, **self._tls, "DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        with (self._folder / "dask.log").open("ab") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, env=variables)

    def kill(self) -> None:
        for process in (self.scheduler, *self.workers.values()):
            process.kill()
            process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def _options(evaluations: int, seed: int = 0) -> SolveOptions:
    return SolveOptions(seed=seed, threads=1, max_evaluations=evaluations, gap_tolerance=0)


def _islands(pool: Executor | None, evaluations: int) -> object:
    return clear(read_case("ded10-valve"), _options(evaluations), executor=pool).welfare


def _trials(pool: Executor | None, evaluations: int) -> object:
    cases, solvers = {"day": read_case("ded10-valve")}, {"auto": _options(evaluations // 4)}
    return compare(cases, solvers, runs=8, executor=pool).rows[0].mean


def _auctions(executor: ClusterExecutor | None, evaluations: int) -> object:
    case = read_case("ded10-valve")

    def solve(seed: int) -> float:
        options = _options(evaluations // 4, seed)
        if executor is None:
            return clear(case, options).welfare
        return executor.solve(case.to_message(), options, threading.Event(), lambda _: None).welfare

    with ThreadPoolExecutor(8 if executor else 1) as callers:
        return list(callers.map(solve, range(8)))


def _timed(work: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    answer = work()
    return time.perf_counter() - began, answer


def _column(
    pool: Executor | None, executor: ClusterExecutor | None, evaluations: int
) -> dict[str, tuple[float, object]]:
    return {
        "8 auctions": _timed(lambda: _auctions(executor, evaluations)),
        "8 trials": _timed(lambda: _trials(pool, evaluations)),
        "2 islands": _timed(lambda: _islands(pool, evaluations)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1_000_000, help="for the islands' row")
    evaluations = parser.parse_args().evaluations
    warm_up()
    columns = [_column(None, None, evaluations)]
    with tempfile.TemporaryDirectory() as name, LoopbackCluster(Path(name)) as cluster:
        for _ in range(2):
            cluster.add_workers(1)
            with (
                ClusterPool(cluster.address) as pool,
                closing(ClusterExecutor(cluster.address)) as executor,
            ):
                executor.warm_up(threading.Event())
                columns.append(_column(pool, executor, evaluations))
    rows = []
    for work in columns[0]:
        seconds, answers = zip(*(column[work] for column in columns), strict=True)
        if any(answer != answers[0] for answer in answers):
            sys.exit(f"{work}: the answers differ: {answers}")
        rows.append([work, *(f"{s:.1f} s" for s in seconds), f"{seconds[1] / seconds[2]:.2f}"])
    header = "work | one local thread | one worker | two workers | speed-up"
    print_table("One worker against two", header, rows)


if __name__ == "__main__":
    main()
