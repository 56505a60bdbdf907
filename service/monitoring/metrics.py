"""Prometheus metrics. No label or value reveals an order, and no label holds an auction's id."""

from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridclear.service.errors import ServiceError
from gridclear.service.store import auctions
from gridclear.service.store.database import Database
from gridclear.service.store.events import Clock
from gridclear.service.store.overview import overviews
from gridclear.v1.auction_pb2 import AuctionState
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import Stage

_RPC_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_SOLVE_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900, 3600)
_OUTCOMES = ("cleared", "infeasible", "error", "interrupted", "superseded")
_REFUSALS = (
    "invalid_input",
    "gate_closed",
    "not_found",
    "unauthenticated",
    "permission_denied",
    "rate_limited",
    "database_unavailable",
)
_PER_MARKET = {
    "next_gate_seconds": "Time to the next gate closure.",
    "overdue_auctions": "Auctions that have waited too long for a result.",
    "last_success_timestamp_seconds": "When the latest result was published.",
    "last_solve_seconds": "Solve time of the latest result.",
    "welfare": "Welfare of the latest result.",
    "gap_ratio": "Proven relative gap of the latest result.",
    "emission": "Total emission of the latest result.",
    "unserved_mwh": "Energy not served in the latest result.",
    "surplus_mwh": "Energy generated beyond demand in the latest result.",
    "reserve_shortage_mwh": "Reserve not held in the latest result, in MW times hours.",
    "uplift": "Make-whole payments of the latest result.",
    "uplift_ratio": "The same, as a share of the money that changes hands for energy.",
    "price_min": "Lowest price per MWh of the latest result.",
    "price_mean": "Mean over the periods of the latest result's price per MWh.",
    "price_max": "Highest price per MWh of the latest result.",
    "congestion_rent": "What lines and links earn in the latest result.",
    "binding_lines": "Lines with a shadow price in some period of the latest result.",
    "price_spread": "Widest gap between two buses' prices in one period of the latest result.",
}


class StoredGauges(Collector):
    """Read from the database at each scrape, so that they survive a restart and replicas agree."""

    def __init__(self, database: Database, clock: Clock, overdue_seconds: float) -> None:
        self._database, self._clock = database, clock
        self._patience = timedelta(seconds=overdue_seconds)

    def collect(self) -> Iterator[Metric]:
        now = self._clock()
        try:
            self._database.require_writable()
            with self._database.read() as connection:
                markets = overviews(connection, now - self._patience)
        except ServiceError:
            markets = {}
        yield GaugeMetricFamily("gridclear_database_up", "1 if it is writable.", int(bool(markets)))
        if not markets:
            return
        waiting = sum(market.states[auctions.CLOSED] for market in markets.values())
        yield GaugeMetricFamily("gridclear_queued_runs", "Auctions that wait for a run.", waiting)
        states = GaugeMetricFamily("gridclear_auctions", "Auctions.", labels=["market", "state"])
        gauges = {
            name: GaugeMetricFamily(f"gridclear_{name}", text, labels=["market"])
            for name, text in _PER_MARKET.items()
        }
        for market_id, market in markets.items():
            for state in AuctionState.values()[1:]:
                states.add_metric([market_id, auctions.state_name(state)], market.states[state])
            values = market.figures | {"overdue_auctions": market.overdue}
            if market.next_gate:
                values["next_gate_seconds"] = (market.next_gate - now).total_seconds()
            for name in values.keys() & gauges.keys():
                gauges[name].add_metric([market_id], values[name])
        yield states
        yield from gauges.values()


class Metrics:
    def __init__(self, stored: StoredGauges) -> None:
        self.registry = CollectorRegistry()
        self.registry.register(stored)
        ProcessCollector(registry=self.registry)
        self.rpcs = self._counter("rpcs", "Finished calls.", "method", "code")
        self.rpc_seconds = self._histogram("rpc", "Time to answer a call.", _RPC_SECONDS, "method")
        self.orders = self._counter("orders_accepted", "Orders and withdrawals accepted.", "kind")
        self.refusals = self._counter("orders_refused", "Submissions refused.", "reason")
        self.runs = self._counter("runs", "Finished runs of auctions.", "outcome")
        self._solves = self._histogram("solve", "Time of a solve.", _SOLVE_SECONDS)
        self._stages = self._histogram("solve_stage", "Time in a stage.", _SOLVE_SECONDS, "stage")
        self.queued_calls = Gauge(
            "gridclear_queued_calls", "Calls that wait for a solver.", registry=self.registry
        )
        # A series that is born at 1 shows no increase, so the first failure would raise no alert.
        _start_at_zero(self.runs, _OUTCOMES)
        _start_at_zero(self.refusals, _REFUSALS)
        _start_at_zero(self.orders, ("offer", "bid", "storage_offer", "withdrawal"))
        _start_at_zero(self._stages, map(_stage_name, Stage.values()[2:]))

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"gridclear_{name}", text, labels, registry=self.registry)

    def _histogram(self, name: str, text: str, buckets: Iterable[float], *labels: str) -> Histogram:
        full_name = f"gridclear_{name}_duration_seconds"
        return Histogram(full_name, text, labels, registry=self.registry, buckets=list(buckets))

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
    for value in values:
        metric.labels(value)
