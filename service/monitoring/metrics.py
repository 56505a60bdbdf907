"""Prometheus metrics. No label or value reveals an order, and no label holds an auction's id."""

from collections.abc import Callable, Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from gridclear.service.monitoring.gauges import StoredGauges
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import Stage

_RPC_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_SOLVE_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900, 3600)
_OUTCOMES = ("cleared", "held", "infeasible", "error", "interrupted", "superseded")
_REFUSALS = (
    "invalid_input",
    "gate_closed",
    "not_found",
    "unauthenticated",
    "permission_denied",
    "rate_limited",
    "database_unavailable",
)
_KINDS = ("offer", "bid", "storage_offer", "reserve_offer", "withdrawal")


class _MarketCounter:
    """A counter for the whole service, and the same by market under a name of its own."""

    def __init__(
        self, registry: CollectorRegistry, name: str, text: str, label: str, values: Iterable[str]
    ) -> None:
        self._whole = Counter(f"gridclear_{name}", text, [label], registry=registry)
        labels = ["market", label]
        self._by_market = Counter(f"gridclear_market_{name}", text, labels, registry=registry)
        self._values = values
        self._markets = set[str]()
        _start_at_zero(self._whole, values)
        self.start("")

    def start(self, market_id: str) -> None:
        if market_id not in self._markets:
            self._markets.add(market_id)
            for value in self._values:
                self._by_market.labels(market_id, value)

    def add(self, market_id: str, value: str, count: int) -> None:
        self._whole.labels(value).inc(count)
        self._by_market.labels(market_id, value).inc(count)


class Metrics:
    def __init__(self, stored: StoredGauges) -> None:
        self.registry = CollectorRegistry()
        self.registry.register(stored)
        ProcessCollector(registry=self.registry)
        self.rpcs = Counter(
            "gridclear_rpcs", "Finished calls.", ["method", "code"], registry=self.registry
        )
        self.rpc_seconds = self._histogram("rpc", "Time to answer a call.", _RPC_SECONDS, "method")
        self._orders = _MarketCounter(
            self.registry, "orders_accepted", "Orders and withdrawals accepted.", "kind", _KINDS
        )
        self._refusals = _MarketCounter(
            self.registry, "orders_refused", "Submissions refused.", "reason", _REFUSALS
        )
        self._runs = _MarketCounter(
            self.registry, "runs", "Finished runs of auctions.", "outcome", _OUTCOMES
        )
        self._solves = self._histogram("solve", "Time of a solve.", _SOLVE_SECONDS)
        self._stages = self._histogram("solve_stage", "Time in a stage.", _SOLVE_SECONDS, "stage")
        self.queued_calls = Gauge(
            "gridclear_queued_calls", "Calls that wait for a solver.", registry=self.registry
        )
        stored.on_market = self._start_market
        _start_at_zero(self._stages, map(_stage_name, Stage.values()[2:]))

    def _start_market(self, market_id: str) -> None:
        for counter in (self._orders, self._refusals, self._runs):
            counter.start(market_id)

    def _histogram(self, name: str, text: str, buckets: Iterable[float], *labels: str) -> Histogram:
        full_name = f"gridclear_{name}_duration_seconds"
        return Histogram(full_name, text, labels, registry=self.registry, buckets=list(buckets))

    def count_orders(self, market_id: str, kind: str, count: int) -> None:
        self._orders.add(market_id, kind, count)

    def count_refusal(self, market_id: str, reason: str) -> None:
        self._refusals.add(market_id, reason, 1)

    def count_run(self, market_id: str, outcome: str) -> None:
        self._runs.add(market_id, outcome, 1)

    def watch_cluster(self, count_workers: Callable[[], int]) -> None:
        text = "Dask workers that this replica can reach."
        Gauge("gridclear_cluster_workers", text, registry=self.registry).set_function(count_workers)

    def observe_solve(self, result: Result) -> None:
        self._solves.observe(result.solve_seconds)
        for spent in result.stage_times:
            self._stages.labels(_stage_name(spent.stage)).observe(spent.seconds)


def _stage_name(stage: Stage.ValueType) -> str:
    return Stage.Name(stage).removeprefix("STAGE_").lower()


def _start_at_zero(metric: Counter | Histogram, values: Iterable[str]) -> None:
    """A series that is born at 1 shows no increase, so the first failure would raise no alert."""
    for value in values:
        metric.labels(value)
