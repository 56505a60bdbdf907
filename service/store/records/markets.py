"""Recurring markets: their definitions, and opening each day once and in order."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import sqlalchemy as sa

from gridclear.market import Fault, InvalidInputError
from gridclear.service.errors import ServiceError, refuse
from gridclear.service.rules import orders
from gridclear.service.rules.calendar import DAY, Calendar, check_start, day_id, market_named_in
from gridclear.service.rules.order_rules import OrderRules, check_first_orders
from gridclear.service.store.db import schema
from gridclear.service.store.db.database import upsert
from gridclear.service.store.db.engines import allow_large_work
from gridclear.service.store.db.paging import PageRequest, page
from gridclear.service.store.db.schema import markets
from gridclear.service.store.records import auctions, books
from gridclear.service.store.records.events import Change
from gridclear.v1.auction_pb2 import Auction, Market, OrderChanges, UnitOrders

# Each market is a label of the metrics.
MAX_MARKETS = 1000
_UPSERT = upsert(markets)


def _row(connection: sa.Connection, market_id: str) -> Any:
    return connection.execute(markets.select().where(markets.c.id == market_id)).first()


def get(connection: sa.Connection, market_id: str) -> Market:
    if not (row := _row(connection, market_id)):
        raise ServiceError.not_found("market", market_id)
    return Market.FromString(row.definition)


def day_to_open(connection: sa.Connection, market_id: str) -> date | None:
    """The first day that has not opened, or None if the market has ended."""
    row = _row(connection, market_id)
    return None if row.next_opening is None else row.next_day


def list_markets(connection: sa.Connection, request: PageRequest) -> tuple[list[Market], str]:
    rows, token = page(connection, markets.c.id, markets.c.definition, request)
    return [Market.FromString(data) for _, data in rows], token


def require_free_id(connection: sa.Connection, auction_id: str) -> None:
    if (market_id := market_named_in(auction_id)) and _row(connection, market_id):
        problem = f"the id {auction_id!r} is kept for a day of the market {market_id!r}"
        raise ServiceError("ALREADY_EXISTS", f"{problem}; a cancelled day can be reopened")


def _save(connection: sa.Connection, market: Market, next_day: date) -> None:
    calendar = Calendar(market)
    goes_on = calendar.includes(next_day)
    row = {
        "id": market.id,
        "next_day": next_day,
        "next_opening": calendar.opening(next_day) if goes_on else None,
        "next_gate": calendar.gate_closure(next_day) if goes_on else None,
        "definition": market.SerializeToString(),
    }
    connection.execute(_UPSERT[connection.dialect.name], row)


def _require_room(connection: sa.Connection, market_id: str) -> None:
    if connection.execute(sa.select(sa.func.count(markets.c.id))).scalar_one() >= MAX_MARKETS:
        raise ServiceError("OVER_LIMIT", f"there are already {MAX_MARKETS:,} markets, the limit")
    ids = schema.auctions.c.id
    alike = sa.select(ids).where(ids.startswith(f"{market_id}-", autoescape=True))
    for auction_id in connection.scalars(alike).all():
        if market_named_in(auction_id) == market_id:
            problem = f"the auction {auction_id!r} has the id of one of this market's days"
            raise ServiceError("ALREADY_EXISTS", problem)


def _update_standing_orders(connection: sa.Connection, old: Market, new: Market) -> None:
    """A participant's standing orders stay, unless the definition's own for that unit changed."""
    book_id = books.BookId("market", new.id)
    standing = books.read(connection, book_id)
    _, before = orders.split(old.case)
    frame, after = orders.split(new.case)
    kinds = {unit.id: kind for kind in orders.KINDS for unit in getattr(frame, kind.units)}
    misfits = {
        unit
        for unit, own in standing.items()
        if unit not in kinds
        or any(getattr(own, kind.orders) for kind in orders.KINDS if kind != kinds[unit])
    }
    changed = {
        unit: after.get(unit, UnitOrders(unit=unit))
        for unit in {*before, *after, *standing}
        if before.get(unit) != after.get(unit) or unit in misfits
    }
    rules = OrderRules(frame, new.price_limits)
    for unit in sorted(standing.keys() - changed.keys()):
        try:
            rules.check(OrderChanges(**orders.orders_in(standing[unit])))
        except InvalidInputError as error:
            problem = f"the standing orders of {unit!r} would no longer be valid: {error.faults[0]}"
            raise InvalidInputError.at("market", problem) from None
    books.write(connection, book_id, changed.values())


def define(change: Change, market: Market) -> None:
    """Store a checked definition. The same one again changes nothing."""
    connection = change.connection
    row = _row(change.connection, market.id)
    old = Market.FromString(row.definition) if row else Market()
    if old == market:
        return
    allow_large_work(connection)
    # Only now, so that a server still starts on a definition that older rules accepted.
    check_first_orders(market.case, market.price_limits, "market.case.", started=False)
    if not row:
        _require_room(connection, market.id)
    elif (old.time_zone, old.case.period_minutes) != (market.time_zone, market.case.period_minutes):
        refuse([Fault("market", "its time zone and period length are fixed; define a new market")])
    if market.first_delivery_date != old.first_delivery_date:
        check_start(market, change.now)
    calendar = Calendar(market)
    next_day = calendar.first_day(change.now)
    days = schema.auctions.c
    last = connection.scalar(
        sa.select(days.id)
        .where(days.market_id == market.id)
        .order_by(days.sequence.desc())
        .limit(1)
    )
    if last and row.next_opening is None:
        # A market that had ended goes on from now, not from where it stopped.
        next_day = max(row.next_day, next_day, calendar.first_open_gate(change.now))
    elif last:
        next_day = row.next_day
    _update_standing_orders(connection, old, market)
    _save(connection, market, next_day)
    summary = f"{'redefined' if row else 'created'}; next delivery day {next_day}"
    change.record("define_market", market_id=market.id, summary=summary)


def due_to_open(connection: sa.Connection, now: datetime) -> Sequence[str]:
    return connection.scalars(sa.select(markets.c.id).where(markets.c.next_opening <= now)).all()


def open_next_day(change: Change, market_id: str) -> Auction | None:
    """Open the market's next day if it is due, with the standing orders as its first."""
    connection = change.connection
    row = _row(change.connection, market_id)
    if row.next_opening is None or row.next_opening > change.now:
        return None
    allow_large_work(connection)
    market = Market.FromString(row.definition)
    day = row.next_day
    _save(connection, market, day + DAY)
    calendar = Calendar(market)
    auction = Auction(
        id=day_id(market_id, day),
        market_id=market_id,
        delivery_date=day.isoformat(),
        price_limits=market.price_limits,
        max_gap=market.max_gap if market.HasField("max_gap") else None,
    )
    auction.gate_closure_time.FromDatetime(calendar.gate_closure(day))
    for start in calendar.period_starts(day):
        auction.period_start_times.add().FromDatetime(start)
    standing = books.read(connection, books.BookId("market", market_id))
    frame, book = calendar.lay_out(day, orders.split(market.case)[0], standing)
    return auctions.create(change, auction, frame, book, market.options)
