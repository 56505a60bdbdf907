"""What the benchmarks share: the reference values, the budget, and Markdown tables."""

import json
import multiprocessing
import resource
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
_QUICK_SECONDS = 0.2
REFERENCES: dict[str, dict[str, Any]] = json.loads(
    Path(__file__).with_name("references.json").read_text()
)


@dataclass(frozen=True)
class Budget:
    static_seeds: int
    dynamic_seeds: int
    peer_seconds: float
    markets: int  # in the sweep of convex markets
    days: Path  # the folder that holds the real market days, which are not part of the project
    quick: bool = False  # only to show that the benchmarks run

    def some(self, items: Iterable[T], count: int = 1) -> list[T]:
        """All the items, or in a quick run the first few."""
        return list(items)[: count if self.quick else None]

    def seconds(self, limit: float | None) -> float | None:
        """A time limit, which a quick run cuts short."""
        return min(limit or _QUICK_SECONDS, _QUICK_SECONDS) if self.quick else limit

    def day(self, name: str) -> Path:
        plain = self.days / f"{name}.json"
        return plain if plain.exists() else self.days / f"{name}.json.gz"

    def references(self, topic: str, *days: str) -> dict[str, dict[str, Any]]:
        """The best values known on a topic. If they or a day are absent, says so and gives none."""
        path = self.days.parent / f"references-{topic}.json"
        for file in (path, *map(self.day, days)):
            if not file.exists():
                print(f"\nA table is left out: there is no {file}.")
                return {}
        known: dict[str, dict[str, Any]] = json.loads(path.read_text())
        return known


def print_table(title: str, header: str, rows: Iterable[Iterable[object]]) -> None:
    """`header` has its columns between bars. Rows are printed as they come."""
    print(f"\n## {title}\n\n| {header} |\n|" + " --- |" * (header.count("|") + 1))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def in_fresh_process(function: Callable[..., T], *arguments: object) -> tuple[T, int]:
    """The function's value, and the peak memory of its process in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result(), pool.submit(peak_mb).result()


def peak_mb() -> int:
    # Linux carries ru_maxrss over from the parent; its own counter starts afresh.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20
