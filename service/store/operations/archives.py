"""Moves an old auction's orders, results and log out of the database, and back.

The auction's own row stays, with the archive's hash. So its id is never used again, and only the
very bytes that went out can come back. Its prices stay too, since they are public.
"""

import hashlib
from datetime import datetime

import sqlalchemy as sa
from google.protobuf.message import DecodeError

from gridclear.market import InvalidInputError
from gridclear.market.results.writing import requirement_prices
from gridclear.service.errors import ServiceError
from gridclear.service.rules.calendar import DAY, day_id, day_of, delivery_end
from gridclear.service.rules.initial_conditions import has_initial_state
from gridclear.service.store.db.database import Database
from gridclear.service.store.db.engines import allow_large_work
from gridclear.service.store.db.schema import archived_prices, events, orders, versions
from gridclear.service.store.records import auctions, books, markets
from gridclear.service.store.records.events import Change
from gridclear.service.store.records.versions import stored
from gridclear.v1.auction_pb2 import Auction, Event
from gridclear.v1.records_pb2 import Archive
from gridclear.v1.result_pb2 import BusResult, Result

_OVER = (auctions.CLEARED, auctions.CANCELLED)


def _require_over(connection: sa.Connection, auction: Auction, now: datetime) -> None:
    if auctions.require_unarchived(auction).state not in _OVER:
        raise auctions.wrong_state(auction, "only a cleared or cancelled one can be archived")
    if now < (delivery_end(auction) or now):
        raise auctions.wrong_state(auction, "its last period has not ended")
    if auction.market_id and auction.version:
        day = day_of(auction) + DAY
        following = auctions.find(connection, day_id(auction.market_id, day))
        # State of charge and commitment carry over across cancelled days.
        stateful = has_initial_state(auctions.get_terms(connection, auction.id).frame)
        while stateful and following and following.state == auctions.CANCELLED:
            day += DAY
            following = auctions.find(connection, day_id(auction.market_id, day))
        if following and following.state in _OVER:
            return
        if following or markets.day_to_open(connection, auction.market_id) == day:
            raise auctions.wrong_state(auction, "the next day still has to start from it")


def _last_event(connection: sa.Connection, auction_id: str) -> int:
    last = sa.select(sa.func.max(events.c.sequence)).where(events.c.auction_id == auction_id)
    return connection.scalar(last) or 0


def export(connection: sa.Connection, auction_id: str, now: datetime) -> tuple[bytes, int]:
    """The archive, and the auction's last event. It is current for as long as that is the last."""
    last = _last_event(connection, auction_id)
    auction = auctions.get(connection, auction_id)
    _require_over(connection, auction, now)
    book = books.read(connection, books.BookId("auction", auction_id))
    archive = Archive(auction=auction, orders=[book[unit] for unit in sorted(book)])
    published = versions.select().where(versions.c.auction_id == auction_id)
    for row in connection.execute(published.order_by(versions.c.version)):
        version = archive.versions.add(from_period=row.from_period)
        version.case.MergeFromString(row.book)
        version.options.MergeFromString(row.options)
        version.result.MergeFromString(row.result)
    logged = sa.select(events.c.event).where(events.c.auction_id == auction_id)
    archive.events.extend(
        map(Event.FromString, connection.scalars(logged.order_by(events.c.sequence)))
    )
    return archive.SerializeToString(deterministic=True), last


def outdated(auction_id: str) -> ServiceError:
    problem = f"that is not the archive of auction {auction_id!r} as it stands; export it again"
    return ServiceError("WRONG_STATE", problem)


def remove(change: Change, auction_id: str, sha256: str, last_event: int) -> Auction:
    connection = change.connection
    auction = auctions.get(connection, auction_id)
    if _last_event(connection, auction_id) != last_event:
        raise outdated(auction_id)
    _require_over(connection, auction, change.now)
    allow_large_work(connection)
    auction.archive_sha256 = sha256
    auctions.save(connection, auction, archived_through=last_event)
    # Before the deletion, so that the log's highest number is never given out again.
    change.record("archive_auction", auction_id=auction_id, summary=f"SHA-256 {sha256}")
    if auction.version:
        _keep_prices(connection, auction)
    for table, *conditions in (
        (orders, orders.c.kind == "auction", orders.c.owner_id == auction_id),
        (versions, versions.c.auction_id == auction_id),
        (events, events.c.auction_id == auction_id, events.c.sequence <= last_event),
    ):
        connection.execute(table.delete().where(*conditions))
    return auction


def _keep_prices(connection: sa.Connection, auction: Auction) -> None:
    result = Result.FromString(stored(connection, auction.id, auction.version, "result").result)
    buses = [BusResult(id=bus.id, prices=bus.prices) for bus in result.buses]
    prices = Result(
        prices=result.prices,
        reserve_prices=result.reserve_prices,
        buses=buses,
        reserve_requirements=requirement_prices(result),
    )
    row = {"auction_id": auction.id, "prices": prices.SerializeToString()}
    connection.execute(archived_prices.insert(), row)


def prices_of(database: Database, auction_id: str) -> Result | None:
    """The prices of an archived auction; None if release 0.2 archived it, which kept none."""
    query = sa.select(archived_prices.c.prices).where(archived_prices.c.auction_id == auction_id)
    with database.read() as connection:
        data = connection.scalar(query)
    return None if data is None else Result.FromString(data)


def parse(data: bytes) -> Archive:
    try:
        archive = Archive.FromString(data)
    except DecodeError:
        archive = Archive()
    if not (archive.auction.id and archive.auction.id.isprintable()):
        raise InvalidInputError.at("archive", "is not the archive of an auction")
    return archive


def restore(change: Change, data: bytes, archive: Archive) -> Auction:
    """Restoring an auction that is not archived changes nothing."""
    connection = change.connection
    key = {"auction_id": archive.auction.id}
    auction = auctions.get(connection, archive.auction.id)
    if not auction.archive_sha256:
        return auction
    if hashlib.sha256(data).hexdigest() != auction.archive_sha256:
        problem = f"is not the one of {auction.id!r}, whose SHA-256 is {auction.archive_sha256}"
        raise InvalidInputError.at("archive", problem)
    allow_large_work(connection)
    books.write(connection, books.BookId("auction", auction.id), archive.orders)
    for number, version in enumerate(archive.versions, 1):
        messages = {"book": version.case, "options": version.options, "result": version.result}
        row = {name: message.SerializeToString() for name, message in messages.items()}
        place = {"version": number, "from_period": version.from_period}
        connection.execute(versions.insert(), key | place | row)
    logged = [
        key | {"sequence": e.sequence, "event": e.SerializeToString()} for e in archive.events
    ]
    connection.execute(events.insert(), logged)
    connection.execute(archived_prices.delete().where(archived_prices.c.auction_id == auction.id))
    auction.archive_sha256 = ""
    auctions.save(connection, auction, archived_through=None)
    change.record("restore_auction", auction_id=auction.id)
    return auction
