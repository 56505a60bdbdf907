"""Checks all that the days left behind, through the API and Prometheus."""

import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from benchmarks.month import midnights
from benchmarks.month.replicas import OPERATOR, PATIENCE_SECONDS, Replicas
from benchmarks.month.story import CASE, FIRMS, MARKET, Day
from gridclear.market import verify
from gridclear.v1.auction_pb2 import OrderChanges
from gridclear.v1.result_pb2 import Result
from tests.support import SHARED, outside_check

CHECKER = SHARED / "check.py"
_AMOUNTS = ("energy", "reserve", "emission_charge", "make_whole", "payment")
_CENT = 0.01
_SERVICE_ALERTS = "GridclearAuctionFailed|GridclearAuctionOverdue|GridclearDatabaseDown"


@dataclass(frozen=True)
class Findings:
    counts: dict[str, int]
    faults: list[str]


def _result(replicas: Replicas, auction_id: str, version: int) -> Result:
    return replicas.ask(lambda client: client.get_result(auction_id, version=version))


def _version_faults(replicas: Replicas, auction_id: str, version: int, result: Result) -> list[str]:
    book = replicas.ask(lambda client: client.export_case(auction_id, version=version))
    found = [violation.message for violation in verify(book, result).violations]
    if CHECKER.exists():
        found += outside_check(book, result)[1]
    money = result.settlement
    flows = [money.load_payment, money.operator_balance, *(a.payment for a in money.accounts)]
    for t, amounts in enumerate(zip(*flows, strict=True), 1):
        if abs(left := math.fsum(amounts)) > _CENT:
            found.append(f"the payments of period {t} leave {left:g}")
    again = replicas.ask(lambda c: c.replay(auction_id, version=version, timeout=PATIENCE_SECONDS))
    if again.differences:
        found.append(f"its replay differs in {', '.join(again.differences)}")
    return [f"{auction_id} version {version}: {fault}" for fault in found]


def _day_faults(
    replicas: Replicas, day: Day, sent: dict[str, OrderChanges], newest: Result
) -> Iterator[str]:
    if len(newest.prices) != len(day.hours):
        yield f"{day.id} has {len(newest.prices)} periods"
    book = replicas.ask(lambda client: client.export_case(day.id, version=1)).to_message()
    for unit, changes in sent.items():
        for field, orders in changes.ListFields():
            if any(order not in getattr(book, field.name) for order in orders):
                yield f"{day.id} lost an order of {unit}"
    power = {found.id: found.mw for found in (*newest.generators, *newest.lines)}
    for trip in day.trips:
        if any(power[trip.name][t - 1] for t in day.periods_out(trip)):
            yield f"{day.id} uses {trip.name} after its trip"


def _statement_faults(replicas: Replicas, days: list[Day], newest: list[Result]) -> Iterator[str]:
    """The operator's statement and each firm's own, against the days' last settlements."""
    everyone = [unit for units in FIRMS.values() for unit in units]
    for caller, units in {OPERATOR: everyone, **FIRMS}.items():
        owed: Counter[tuple[str, str]] = Counter()
        for account in (a for r in newest for a in r.settlement.accounts if a.id in units):
            owed.update({(account.id, name): sum(getattr(account, name)) for name in _AMOUNTS})
        for line in replicas.ask(lambda c: list(c.statement(days[0].date, days[-1].date)), caller):
            owed.subtract({(line.unit, name): getattr(line, name) for name in _AMOUNTS})
        for (unit, name), left in owed.items():
            if abs(left) > _CENT:
                yield f"the statement of {caller} misses {left:g} of {name} for {unit}"


def _prometheus_faults(replicas: Replicas, days: list[Day]) -> Iterator[str]:
    """Each result's welfare was awaited there as it was published."""
    for query, expected in {
        f'max(gridclear_auctions{{market="{MARKET}", state="cleared"}})': [len(days)],
        "sum(changes(process_start_time_seconds[1d]))": [replicas.kills],
        'max_over_time(gridclear_rpcs_total{code="INTERNAL"}[1d]) > 0': [],
        f'count_over_time(ALERTS{{alertname=~"{_SERVICE_ALERTS}", alertstate="firing"}}[1d])': [],
    }.items():
        if (found := [value for _, value in replicas.prometheus.values(query)]) != expected:
            yield f"Prometheus gives {found} for {query}, not {expected}"


def audit(
    replicas: Replicas, days: list[Day], sent: dict[str, dict[str, OrderChanges]]
) -> Findings:
    replicas.wait_for_both()
    auctions = replicas.ask(lambda client: list(client.list_auctions(market_id=MARKET)))
    versions = {
        (auction.id, version): _result(replicas, auction.id, version)
        for auction in auctions
        for version in range(1, auction.version + 1)
    }
    newest = {auction.id: versions[auction.id, auction.version] for auction in auctions}
    with ThreadPoolExecutor(len(replicas.pair)) as pool:
        checked = pool.map(lambda key: _version_faults(replicas, *key, versions[key]), versions)
    faults = [fault for found in checked for fault in found]
    for day in days:
        faults += _day_faults(replicas, day, sent[day.id], newest[day.id])
    trips = {(day.id, trip.name): day.periods_out(trip) for day in days for trip in day.trips}
    faults += midnights.faults(CASE, newest, trips)
    faults += _statement_faults(replicas, days, list(newest.values()))
    faults += _prometheus_faults(replicas, days)

    events = replicas.ask(lambda client: list(client.list_events()))
    actions = Counter(event.action for event in events)
    submissions = sum(map(len, sent.values()))
    for action, due in (
        ("submit_orders", submissions),
        ("publish", len(days) + actions["redispatch"]),
    ):
        if actions[action] != due:
            faults.append(f"the log has {action} {actions[action]} times, not {due}")
    counts = {
        "days": len(auctions),
        "hours": sum(auction.periods for auction in auctions),
        "submissions": submissions,
        "trips": len(trips),
        "versions": len(versions),
        "kills": replicas.kills,
        "runs taken over": actions["start_run"] - actions["publish"],
    }
    return Findings(counts, faults)
