"""The gauges that are read from the database, so that they survive a restart and replicas agree."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridclear.service.errors import ServiceError
from gridclear.service.rules.calendar import day_of
from gridclear.service.store.db import schema
from gridclear.service.store.db.database import Database
from gridclear.service.store.records import auctions
from gridclear.service.store.records.events import Clock
from gridclear.service.store.views import days, outdated
from gridclear.service.store.views.overview import Overview, overviews
from gridclear.v1.auction_pb2 import AuctionState

_PER_MARKET = {
    "next_gate_seconds": "Time to the next gate closure.",
    "overdue_auctions": "Auctions that have waited too long for a result.",
    "last_success_timestamp_seconds": "When the latest result was published.",
    "last_solve_seconds": "Solve time of the latest result.",
    "welfare": "Welfare of the latest result.",
    "gap_ratio": "Widest relative optimality gap of the current results.",
    "emission": "Total emission of the latest result.",
    "unserved_mwh": "Most unserved energy in a current result.",
    "surplus_mwh": "Most energy generated beyond demand in a current result.",
    "reserve_shortage_mwh": "Largest reserve shortage in a current result, in MW times hours.",
    "uplift": "Make-whole payments of the latest result.",
    "uplift_ratio": "Largest ratio of make-whole to energy payments in a current result.",
    "price_min": "Lowest price per MWh of the latest result.",
    "price_mean": "Mean over the periods of the latest result's price per MWh.",
    "price_max": "Highest price per MWh of the latest result.",
    "congestion_rent": "What lines and links earn in the latest result.",
    "binding_lines": "Lines with a shadow price in some period of the latest result.",
    "price_spread": "Widest spread between two buses' LMPs in one period of the latest result.",
}
_PER_DAY = {
    "unserved_mwh": "Unserved energy.",
    "surplus_mwh": "Energy generated beyond demand.",
    "reserve_shortage_mwh": "Spinning reserve shortage, in MW times hours.",
    "uplift_ratio": "Make-whole payments, as a share of the money that changes hands for energy.",
    "gap_ratio": "Optimality gap, as a share of the welfare.",
    "payment_gap_ratio": "Optimality gap, as a share of what demand pays for energy.",
    "unproven": "1 if there is no proven bound, or the prices have not converged.",
}
# Those of the latest result that have a label for each reserve product or requirement.
_PER_RESERVE = {
    "product_award_mwh": ("product", "Awards of the latest result, in MW times hours."),
    "requirement_price_mean": ("requirement", "Mean price per MW and hour in the latest result."),
}
_SHORTAGE = "requirement_shortage_mwh"
_CONCERNS = ("failed", "held", "overdue", "cancelled", "outdated")
# This bounds label cardinality: only the days nearest to today have a label each.
_MAX_DAYS = 16
_OTHER_DAYS = "other"  # the label of all the rest


@dataclass
class _Day:
    """Where auctions share a day, it has the worst of their figures."""

    figures: dict[str, float] = field(default_factory=dict)
    shortage_mwh: dict[str, float] = field(default_factory=dict)  # by reserve requirement
    concerns: Counter[str] = field(default_factory=Counter)

    def add(self, figures: dict[str, Any]) -> None:
        for name, mwh in figures.get(_SHORTAGE, {}).items():
            self.shortage_mwh[name] = max(self.shortage_mwh.get(name, 0.0), mwh)
        for name in figures.keys() & _PER_DAY.keys():
            self.figures[name] = max(self.figures.get(name, 0.0), figures[name])


_Days = dict[str, dict[date, _Day]]  # by market


class StoredGauges(Collector):
    def __init__(self, database: Database, clock: Clock, overdue_seconds: float) -> None:
        self._database = database
        self._clock = clock
        self._overdue_after = timedelta(seconds=overdue_seconds)
        # Called for every market at each scrape, so that its counters can start at 0.
        self.on_market: Callable[[str], None] = lambda market_id: None

    def collect(self) -> Iterator[Metric]:
        now = self._clock()
        try:
            self._database.require_writable()
            with self._database.read() as connection:
                markets = overviews(connection)
                by_day = self._days(connection, list(markets), now)
        except ServiceError:
            markets = {}
            by_day = {}
        yield GaugeMetricFamily("gridclear_database_up", "1 if it is writable.", int(bool(markets)))
        for market_id in markets:
            self.on_market(market_id)
        if markets:
            yield from _market_gauges(markets, by_day, now)
            yield from _reserve_gauges(markets)
            yield from _day_gauges(by_day, now.date())

    def _days(self, connection: sa.Connection, market_ids: list[str], now: datetime) -> _Days:
        found: _Days = defaultdict(lambda: defaultdict(_Day))
        for market_id, day, figures in days.current_results(connection, now):
            found[market_id][day].add(figures)
        place = schema.auctions.c.market_id, schema.auctions.c.day
        for name, condition in days.concerns(now, now - self._overdue_after).items():
            counts = sa.select(*place, sa.func.count()).where(condition).group_by(*place)
            for market_id, day, count in connection.execute(counts):
                found[market_id][day].concerns[name] = count
        for market_id in filter(None, market_ids):
            for auction in outdated.outdated_days(connection, market_id, now):
                found[market_id][day_of(auction)].concerns["outdated"] = 1
        return found


def _market_gauges(markets: dict[str, Overview], by_day: _Days, now: datetime) -> Iterator[Metric]:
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
        worst = _merged(list(by_day.get(market_id, {}).values()))
        worst.add(market.figures)
        values = market.figures | worst.figures | {"overdue_auctions": worst.concerns["overdue"]}
        if market.next_gate:
            values["next_gate_seconds"] = (market.next_gate - now).total_seconds()
        for name in values.keys() & gauges.keys():
            gauges[name].add_metric([market_id], values[name])
    yield states
    yield from gauges.values()


def _reserve_gauges(markets: dict[str, Overview]) -> Iterator[Metric]:
    for name, (label, text) in _PER_RESERVE.items():
        gauge = GaugeMetricFamily(f"gridclear_{name}", text, labels=["market", label])
        for market_id, market in markets.items():
            for own, value in market.figures.get(name, {}).items():
                gauge.add_metric([market_id, own], value)
        yield gauge


def _day_gauges(by_day: _Days, today: date) -> Iterator[Metric]:
    gauges = {
        name: GaugeMetricFamily(f"gridclear_day_{name}", text, labels=["market", "day"])
        for name, text in _PER_DAY.items()
    }
    concerns = GaugeMetricFamily(
        "gridclear_day_concerns", "Auctions that need attention.", labels=["market", "day", "kind"]
    )
    shortage = GaugeMetricFamily(
        f"gridclear_day_{_SHORTAGE}",
        "Shortage of a reserve requirement, in MW times hours.",
        labels=["market", "day", "requirement"],
    )
    for market_id, own in by_day.items():
        nearest = sorted(own, key=lambda day: abs(day - today))
        labelled = {day.isoformat(): own[day] for day in nearest[:_MAX_DAYS]}
        if others := nearest[_MAX_DAYS:]:
            labelled[_OTHER_DAYS] = _merged([own[day] for day in others])
        for label, seen in labelled.items():
            for name, value in seen.figures.items():
                gauges[name].add_metric([market_id, label], value)
            for name, mwh in seen.shortage_mwh.items():
                shortage.add_metric([market_id, label, name], mwh)
            for kind in _CONCERNS:
                concerns.add_metric([market_id, label, kind], seen.concerns[kind])
    yield concerns
    yield shortage
    yield from gauges.values()


def _merged(some: list[_Day]) -> _Day:
    merged = _Day()
    for day in some:
        merged.add(day.figures | {_SHORTAGE: day.shortage_mwh})
        merged.concerns += day.concerns
    return merged
